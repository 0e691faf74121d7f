"""Random checks of what has no second method: gradients, optima, a year's loss and users' functions.

Each takes a `Draw`, and gives the problem in words and the faults that it found.
"""

import jax
import jax.numpy as jnp
import numpy as np
from awkward_problems import Draw

import ruinjax as rj


def _capped(draw):
    model = draw.small_book()
    cover = rj.Treaty(retention=draw.unit * draw.number(1.5, 6), price=draw.price())
    return rj.RuinProbability(model, draw.surpluses(depth=(0.3, 3))[2], reinsurance=cover)


def gradients(draw):
    """At a kink, anything between the slopes on either side is right."""
    problem = _capped(draw)
    at = {"model.premium": problem.model.premium, "model.rate": problem.model.rate, "u": problem.u}
    at["reinsurance.retention"] = problem.reinsurance.retention

    def ruin(factors):
        changed = problem.replace({name: x * factor for (name, x), factor in zip(at.items(), factors, strict=True)})
        return rj.solve(changed, rj.BlockByBlock(steps=4096)).value

    with jax.enable_x64(True):
        slopes = np.asarray(jax.grad(ruin)(jnp.ones(4)))
    here = ruin(np.ones(4))
    sides = np.array([[(ruin(1 + side * step) - here) / side for step in np.eye(4)] for side in (-1e-3, 1e-3)])
    slack = 0.01 * np.abs(sides).max(0) + 1e-3 * here
    is_inside = (sides.min(0) - slack <= slopes) & (slopes <= sides.max(0) + slack)
    return problem, [] if is_inside.all() else [f"slopes {slopes} beside differences {sides.tolist()}"]


def optima(draw):
    problem = _capped(draw)
    low, high = draw.mean, 8 * draw.mean
    best = rj.optimize(problem, {"reinsurance.retention": rj.Between(low, high)})
    scan = [rj.solve(problem.replace({"reinsurance.retention": x})) for x in draw.rng.uniform(low, high, 12)]
    least = min(one.value + one.error for one in scan)
    return problem, [] if best.value - best.error <= least * (1 + 1e-5) else [f"{best} is above {least}"]


def yearly_losses(draw):
    """Beside a plain NumPy simulation of a layer with yearly terms."""
    model, years = draw.small_book(), 200_000
    layer = draw.layer(model.claims, True)
    counts = draw.rng.poisson(model.rate, years)
    claims, year = (
        model.claims.sample(int(counts.sum()), int(draw.rng.integers(2**31))),
        np.repeat(range(years), counts),
    )
    total = np.bincount(year, np.clip(claims - layer.attachment, 0, layer.limit), years)
    ceded = np.clip(total - layer.aggregate_deductible, 0, layer.limit * (1 + layer.reinstatements))
    found, faults = rj.annual_loss(model, layer, level=0.9), []
    mean, noise = found.ceded.mean, ceded.std() / years**0.5 + layer.limit / years
    if abs(mean.value - ceded.mean()) > mean.error + 5 * noise:
        faults.append(f"ceded mean {mean} beside {ceded.mean()}")
    for sample, (value, error) in (
        (np.bincount(year, claims, years), found.gross.quantile),
        (ceded, found.ceded.quantile),
    ):
        low, high = np.quantile(sample, 0.9 + np.array([-5, 5]) * (0.09 / years) ** 0.5)
        if not low - error - 1e-9 * high <= value <= high + error + 1e-9 * high:
            faults.append(f"quantile {value} +/- {error} outside {low} to {high}")
    return (model, layer), faults


class _Terms:
    decay = 1.0


def _penalty(before, deficit):
    return jnp.exp(-_Terms.decay * deficit)


def users_functions(draw):
    """One function, whose hidden constant changes from seed to seed. With exponential claims the deficit is too."""
    loading, u, _Terms.decay = draw.number(0.1, 1), draw.number(0.5, 5), draw.number(0.1, 30) / draw.unit
    model = rj.CramerLundberg(1, rj.Exponential(draw.unit), (1 + loading) * draw.unit)
    found = rj.solve(rj.RuinPenalty(model, u * draw.unit, _penalty))
    right = np.exp(-u * loading / (1 + loading)) / (1 + loading) / (1 + _Terms.decay * draw.unit)
    return (model, u, _Terms.decay), [] if abs(found.value - right) <= found.error + 1e-12 else [f"{found} for {right}"]


KINDS = (gradients, optima, yearly_losses, users_functions)


def beyond_values(seed, turn):
    kind = KINDS[turn % len(KINDS)]
    problem, faults = kind(Draw(seed))
    return {"kind": kind.__name__, "verdict": "disagree" if faults else "agree", "broken": faults, "text": str(problem)}
