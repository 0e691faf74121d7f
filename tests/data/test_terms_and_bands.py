"""Claims under limits and deductibles, or counted in bands, against SciPy's censored fits and plain formulas."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import ruinjax as rj
from ruinjax.data.fitting import ranked
from ruinjax.data.likelihood import Sample

pytestmark = pytest.mark.filterwarnings("error::ruinjax.DataWarning")
TWINS = {
    "Exponential": (stats.expon, lambda law: [law.mean]),
    "Gamma": (stats.gamma, lambda law: [law.shape, law.scale]),
    "Lomax": (stats.lomax, lambda law: [law.shape, law.scale]),
    "LogNormal": (stats.lognorm, lambda law: [law.sigma, np.exp(law.mu)]),
    "Weibull": (stats.weibull_min, lambda law: [law.shape, law.scale]),
    "LogLogistic": (stats.fisk, lambda law: [law.shape, law.scale]),
}
EDGES = np.array([0, 100, 250, 500, 1000, 2500, np.inf])


def losses(count=600, seed=0):
    return stats.lomax(3, scale=900).rvs(count, random_state=seed)


def quietly(data, **options):
    return ranked(data, options.get("threshold", 0), options.get("laws"), options.get("splice_at"))


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("kind", ["capped", "banded"])
def test_against_scipy(name, kind):
    x, (twin, parameters) = losses(), TWINS[name]
    if kind == "capped":
        data = rj.read_claims(pd.DataFrame({"Paid": np.minimum(x, 800)}), limit=800)
        theirs = stats.CensoredData.right_censored(np.minimum(x, 800), x >= 800)
    else:
        counts = np.histogram(x, EDGES)[0]
        data = rj.read_claims(pd.DataFrame({"From": EDGES[:-1], "To": EDGES[1:], "Count": counts}))
        theirs = stats.CensoredData(interval=np.repeat(np.column_stack([EDGES[:-1], EDGES[1:]]), counts, 0))
    *shapes, _, scale = twin.fit(theirs, floc=0, scale=400)
    assert parameters(quietly(data, laws=[name]).best) == pytest.approx([*shapes, scale], rel=2e-3)


def policies(count, deductibles, seed=1):
    rng = np.random.default_rng(seed)
    x, d, limit = rng.lognormal(7, 1.2, count), rng.choice(deductibles, count), rng.choice([3e3, 1e4, 5e4], count)
    return pd.DataFrame({"Paid": np.minimum(x - d, limit), "Deductible": d, "Limit": limit})[x > d]


@pytest.mark.parametrize("deductibles", [[0, 250, 1000], np.linspace(0, 2000, 400)], ids=["three", "many"])
@pytest.mark.parametrize("threshold", [0, 300])
def test_deductibles_that_differ_by_row(deductibles, threshold):
    frame = policies(1500, deductibles)
    fits = rj.fit(rj.read_claims(frame), threshold, laws=["LogNormal"])
    paid, d, limit = frame[frame.Paid >= threshold].to_numpy().T

    def loss(p):
        law = stats.lognorm(p[1], scale=np.exp(p[0]))
        return -np.sum(np.where(paid < limit, law.logpdf(paid + d), law.logsf(paid + d)) - law.logsf(d + threshold))

    mu, sigma = optimize.minimize(loss, [7, 1.2], method="Nelder-Mead").x
    assert [fits.best.mu, fits.best.sigma] == pytest.approx([mu, sigma], abs=1e-3)
    law = stats.lognorm(sigma, scale=np.exp(mu))
    x = threshold + (limit - threshold) * np.linspace(0, 1, 2001)[:, None] ** 2
    means = threshold + integrate.simpson(law.sf(x + d), x=x, axis=0) / law.sf(d + threshold)
    assert [fits.paid.mean, fits.chosen.mean] == pytest.approx([means.mean()] * 2, rel=1e-3)


def test_a_spliced_law_under_limits_and_deductibles():
    law, rng = rj.Spliced(rj.LogNormal(0, 0.5), rj.GeneralizedPareto(0.4, 3, 2), 2, 0.15), np.random.default_rng(0)
    x, d, limit = law.sample(20_000), rng.choice([0, 0.7, 2.5], 20_000), rng.choice([1.2, 15], 20_000)
    frame = pd.DataFrame({"x": np.minimum(x - d, limit), "d": d, "l": limit})[x > d]
    fits = quietly(rj.read_claims(frame, "x", deductible="d", limit="l"), laws=["Spliced"], splice_at=2)
    assert fits.best.weight_above == pytest.approx(0.15, abs=0.015) and fits.best.above.shape == pytest.approx(
        0.4, abs=0.1
    )
    assert fits.chosen.distance < 0.02 and not fits.warnings


def test_a_capped_file_needs_no_mean_from_the_ground_up():
    x = stats.lomax(0.8, scale=100).rvs(2000, random_state=0)
    fits = rj.fit(rj.read_claims(pd.DataFrame({"Loss": np.minimum(x, 5e3), "Capped": x > 5e3})), laws=["Lomax"])
    assert fits.best.mean == np.inf and fits.paid.mean == pytest.approx(np.minimum(x, 5e3).mean(), rel=0.03)


def test_open_claims_are_not_taken_for_limits():
    x, seen = losses(3000), np.random.default_rng(5).exponential(1500, 3000)
    fits = rj.fit(rj.read_claims(pd.DataFrame({"Loss": np.minimum(x, seen), "Censored": x > seen})), laws=["Lomax"])
    assert fits.paid.mean == fits.best.mean and fits.chosen.distance < 0.02


@pytest.mark.parametrize(
    "labels",
    [
        ["0-100", "100-250", "250-500", "500-1,000", "1,000-2,500", "2,500+"],
        ["up to 100", "101 to 250", "251 to 500", "501 to 1000", "1001 to 2500", "over 2500"],
        ["<100", "100 - 249", "250 - 499", "500 - 999", "1k - 2.5k", ">= 2.5k"],
        ["(0, 100]", "(100, 250]", "(250, 500]", "(500, 1000]", "(1000, 2500]", "(2500, Inf]"],
    ],
)
def test_bands_in_words(labels):
    frame = pd.DataFrame({"Size": [*labels, "Total"], "Number of claims": [40, 55, 48, 35, 17, 5, 200]})
    found = Sample.of(rj.read_claims(frame))
    assert found.bands.sizes.ravel().tolist() == np.repeat(EDGES[:-1], 2)[1:-1].tolist()
    assert found.bands.counts.tolist() == [40, 55, 48, 35, 17] and found.censored.sizes.tolist() == [2500]


def test_bands_that_start_high_are_cut_off_there():
    counts = np.histogram(losses(200_000), EDGES)[0]
    fits = rj.fit(
        rj.read_claims(pd.DataFrame({"From": EDGES[1:-1], "To": EDGES[2:], "Count": counts[1:]})), laws=["Lomax"]
    )
    assert fits.best.threshold == 100 and fits.best.law.shape == pytest.approx(3, rel=0.05)
    with pytest.raises(rj.InputError, match="inside a band"):
        rj.fit(fits.data, 300)


def test_nil_and_small_claims_are_left_out_with_their_rate():
    x = np.r_[losses(200), np.zeros(40)]
    data = rj.read_claims(pd.DataFrame({"Year": np.arange(240) % 4 + 2020, "Paid": x}))
    nil, large = quietly(data).data, quietly(data, threshold=500).data
    assert len(data.amounts) == 240 and nil.rate == 50 and "40 nil claims" in str(nil)
    assert large.rate == np.sum(x >= 500) / 4 == np.mean(large.yearly_counts)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"Deductible": 1}, "'Deductible' looks like a deductible"),
        ({"Limit": 100}, "'Limit' looks like a limit"),
        ({"Weight": [1, 2] * 50}, "'Weight' looks like a rate or a weight"),
        ({"cens": [0, 1] * 50}, "'cens' looks like a flag"),
        ({"Loss": np.minimum(losses(100), 900)}, "exactly the largest amount, 900"),
    ],
)
def test_what_is_unclear_is_named(column, message):
    with pytest.warns(rj.DataWarning, match=message):
        data = rj.read_claims(pd.DataFrame({"Loss": losses(100) + 1, **column}))
    assert not data.has_terms


def test_a_payment_above_its_limit_is_refused():
    with pytest.raises(rj.InputError, match="above its limit in row 2"):
        rj.read_claims(pd.DataFrame({"Paid": [5, 20, 7]}), limit=10)


@pytest.mark.parametrize("shape", [0.02, 0.05, 1e7])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_no_fit_stops_at_the_edge_of_a_box(shape, scale):
    sample = np.random.default_rng(3).gamma(shape, scale, 800)
    assert quietly(sample, laws=["Gamma"]).best.shape == pytest.approx(stats.gamma.fit(sample, floc=0)[0], rel=2e-3)


@pytest.mark.parametrize(
    ("law", "twin"),
    [(rj.Lomax(2.5, 30), stats.lomax(2.5, scale=30)), (rj.Lomax(0.6, 30), stats.lomax(0.6, scale=30)),
     (rj.Gamma(400, 0.1), stats.gamma(400, scale=0.1)), (rj.Uniform(2, 60), stats.uniform(2, 58))],
)  # fmt: skip
def test_the_limited_law(law, twin):
    one, other = rj.Limited(law, 5, 40), rj.Limited(law, 0, 100)
    for order in (1, 2):
        right = integrate.quad(lambda y, k=order: k * y ** (k - 1) * twin.sf(y + 5), 0, 40, epsrel=1e-12)[0] / twin.sf(
            5
        )
        assert one.moment(order) == pytest.approx(right, rel=1e-9)
    assert one.atoms()[1] == pytest.approx([twin.sf(45) / twin.sf(5)]) and one.largest == 40
    profile, mixed = rj.Limited(law, [5, 0], [40, 100], weights=[0.3, 0.7]), rj.Mixture([one, other], [0.3, 0.7])
    x = np.array([0, 3, 39, 40, 70, 200])
    assert profile.stop_loss(x) == pytest.approx(mixed.stop_loss(x), rel=1e-8, abs=1e-12)
    assert profile.moment(2) == pytest.approx(mixed.moment(2), rel=1e-8)


@pytest.mark.parametrize("terms", [{}, {"horizon": 2}, {"horizon": 3, "checked_every": 1}])
@pytest.mark.slow_after(1)
def test_a_limit_profile_in_every_method(terms):
    law = rj.Mixture([rj.Limited(rj.Lomax(0.9, 10), 5, 40), rj.Limited(rj.LogNormal(2, 1), 1)], [0.5, 0.5])
    assert (
        rj.cross_validate(rj.RuinProbability(rj.CramerLundberg(3, law, loading=0.2), [20, 90], **terms)).verdict
        == "agree"
    )


@pytest.mark.slow
def test_gradients_in_the_terms(x64):
    def ruin(p):
        model = rj.CramerLundberg(1, rj.Limited(rj.Lomax(p[0], 10), p[1], p[2]), 12)
        return rj.solve(rj.RuinProbability(model, 33)).value

    at = np.array([1.8, 0, 40])
    steps = [(4 * ruin(at + h) - ruin(at + 2 * h) - 3 * ruin(at)) / 2e-3 for h in 1e-3 * np.eye(3)]
    assert np.asarray(jax.grad(ruin)(at)) == pytest.approx(np.array(steps), rel=2e-3)
