"""Cross-validate seeded random problems: python validation/random_check.py [COUNT] [FIRST_SEED].

Prints each problem that does not agree, then the spread of z-scores and how often a solver's error covered its distance
from the most accurate other solver. Exits 1 on any disagreement.
"""

import itertools
import sys

import numpy as np

import ruinjax as rj


def random_law(rng, mean):
    a, b = rng.uniform(0.3, 4), rng.uniform(1.3, 5)
    laws = (
        lambda: rj.Exponential(mean),
        lambda: rj.Gamma(a, mean / a),
        lambda: rj.Lomax(b, mean * (b - 1)),
        lambda: rj.Pareto(b, mean * (b - 1) / b),
        lambda: rj.LogNormal(np.log(mean) - a**2 / 18, a / 3),
        lambda: rj.Weibull(0.3 + a / 2, mean),
        lambda: rj.Burr(b, 0.9 + a / 2, mean),
        lambda: rj.Uniform(mean * a / 5, mean * (2 - a / 5)),
        lambda: rj.Constant(mean),
        lambda: rj.Mixture([rj.Constant(mean * a), rj.Exponential(mean / 2)], [0.3, 0.7]),
        lambda: rj.PhaseType([0.4, 0.6], np.array([[-b, 1], [a / 2, -a]]) / mean),
        lambda: rj.Empirical(mean * rng.lognormal(-0.5, 1, 64)),
    )
    return laws[rng.integers(len(laws))]()


def random_problem(seed):
    rng = np.random.default_rng(seed)
    claims = random_law(rng, 10 ** rng.uniform(-3, 9))
    mean, rate, loading = float(claims.mean), 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(-1.7, 0.2)
    sigma = rng.choice([0, 10 ** rng.uniform(-2, 0.5)]) * mean * rate**0.5
    model = rj.CramerLundberg(rate, claims, loading=loading, sigma=sigma)
    if rng.random() < 0.1:
        model = rj.GammaProcess(rate, mean, (1 + loading) * rate * mean)
    cover = rj.Treaty(rng.uniform(0.6, 1), mean * 10 ** rng.uniform(-0.1, 1), price=rj.ExpectedValue(1.1 * loading))
    cover = cover if rng.random() < 0.5 else None
    u, horizon = mean * np.sort(10 ** rng.uniform(-1, 1.2, 3)), 10 ** rng.uniform(0.3, 2.7) / rate
    barrier = mean * rng.uniform(2, 20)
    problems = (
        lambda: rj.RuinProbability(model, u, reinsurance=cover),
        lambda: rj.RuinProbability(model, u, horizon, cover),
        lambda: rj.RuinProbability(model, u, horizon, cover, barrier=barrier),
        lambda: rj.RuinProbability(model, u, horizon, cover, checked_every=horizon / 4),
        lambda: rj.DividendValue(model, u, barrier, rate * 10 ** rng.uniform(-2, -1), cover),
    )
    return problems[rng.choice(len(problems), p=[0.35, 0.25, 0.1, 0.1, 0.2])]()


def main(count=300, first=0):
    scores, covered, verdicts = [], [], []
    for seed in range(first, first + count):
        problem = random_problem(seed)
        comparison = rj.cross_validate(problem, false_alarm=1e-3 / count)
        verdicts.append(comparison.verdict)
        if comparison.verdict != "agree" or any(result.status != "ok" for result in comparison.results.values()):
            print(f"seed {seed}: {problem}\n{comparison}\n", flush=True)
        *solvers, simulated = comparison.results.values()
        best = min(solvers, key=lambda result: np.max(result.error))
        if simulated.error[1] > 10 * best.error[1] and 0 < simulated.value[1] != 1:
            scores.append((simulated.value[1] - best.value[1]) / simulated.error[1])
        for one, other in itertools.permutations(solvers, 2):
            sharper = other.error < one.error / 10
            covered += list((np.abs(one.value - other.value) <= one.error + other.error)[sharper])
    print({verdict: verdicts.count(verdict) for verdict in sorted(set(verdicts))})
    print(f"{len(scores)} z: mean {np.mean(scores):.2f}, sd {np.std(scores):.2f}, largest {np.abs(scores).max():.2f}")
    print(f"solver errors covered {sum(covered)} of {len(covered)} points that a sharper solver could judge")
    return "disagree" in verdicts


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
