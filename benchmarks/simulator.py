"""The simulator against the faster of two Numba loops on all cores.

A ratio is Numba's time over ours for the same standard error.
"""

from functools import partial

import jax
import peers
from ceiling import ceiling
from timing import processor, timed, timed_in_turn

import ruinjax as rj

PATHS = 2**17
LOMAX = rj.RuinProbability(rj.CramerLundberg(100, rj.Lomax(4, 3), premium=110), u=49, horizon=10)
EXPONENTIAL = LOMAX.replace({"model.claims": rj.Exponential(1)})
treaties = rj.Treaties(retention=[0.7, 1, 1.5, 2, 3, 5], price=rj.ExpectedValue(0.2))
CONTROL = rj.MinimalRuin(EXPONENTIAL.model, 23, treaties, review=1, horizon=10, checked_every=1)
POLICY = rj.solve(CONTROL).policy
RULE = rj.Rule(lambda t, surplus, _: rj.Action(retention=1 + surplus / 10), 1, rj.ExpectedValue(0.2))
WORKLOADS = {
    "Lomax claims": (LOMAX, peers.counting(peers.lomax), 1),
    "exponential claims": (EXPONENTIAL, peers.counting(peers.exponential), 1),
    "gamma claims": (
        LOMAX.replace({"model.claims": rj.Gamma(2.5, 0.4), "u": 23}),
        peers.counting(peers.gamma, u=23.0),
        1,
    ),
    "with diffusion": (LOMAX.replace({"model.sigma": 5}), peers.counting(peers.lomax, sigma=5.0), 1),
    "gamma process": (LOMAX.replace({"model": rj.GammaProcess(100, 1, 110), "u": 23}), peers.gamma_process, 8),
    "barrier dividends": (rj.DividendValue(LOMAX.model, 49, 60, 0.1), peers.dividends, 0.5),
    "yearly policy": (CONTROL.under(POLICY), peers.yearly(POLICY.step, POLICY.retention), 1),
    "ruined early": (LOMAX.replace({"model.premium": 100, "u": 1}), peers.counting(peers.lomax, 100.0, 1.0), 8),
    "a user's rule": (EXPONENTIAL.replace({"u": 23, "reinsurance": RULE}), peers.cautious, 1),
    "interest": (LOMAX.replace({"model": rj.Invested(LOMAX.model, 0.05)}), peers.interest, 1),
}
RIVALS = {"Lomax claims": peers.with_numpy_generator(True), "exponential claims": peers.with_numpy_generator(False)}
RARE = {
    "light, ten years": EXPONENTIAL.replace({"u": 125}),
    "light, ultimate": EXPONENTIAL.replace({"u": 150, "horizon": float("inf")}),
    "heavy, ten years": LOMAX.replace({"u": 500}),
    "heavy, ultimate": LOMAX.replace({"u": 680, "horizon": float("inf")}),
}

print(f"device: {jax.devices()[0].device_kind}, {processor()}")
seconds_a_path = {}
for name, (problem, peer, factor) in WORKLOADS.items():
    paths = int(PATHS * factor)
    loops = [partial(loop, paths) for loop in (peer, RIVALS.get(name)) if loop]
    simulate = partial(rj.solve, problem, rj.MonteCarlo(paths, estimator="crude"))
    (result, ours, compiling), (steps, drawing, _), *others = timed_in_turn([simulate, ceiling(problem), *loops], 4)
    share = drawing * result.diagnostics.steps / steps / ours
    (mean, variance), theirs = others[0][0], min(seconds for _, seconds, _ in others)
    seconds_a_path[name] = theirs / paths
    # Counting paths has the same variance in both; discounting does not.
    fairness = variance / paths / result.error**2 if name == "barrier dividends" else 1
    print(
        f"{name:20} ratio {fairness * theirs / ours:5.2f}  ours {ours:5.2f} s  Numba {theirs:5.2f} s"
        f"  compile {compiling:3.1f} s  of the ceiling {share:4.0%}"
        f"  answers {result.value:.4f} and {mean:.4f}",
        flush=True,
    )
numpy_seconds = timed(partial(peers.numpy_paths, PATHS // 8), 1)[1] * 8
print(f"vectorised NumPy takes {numpy_seconds / seconds_a_path['Lomax claims'] / PATHS:.1f} times as long as Numba")

for name, problem in RARE.items():
    result, ours, compiling = timed(partial(rj.solve, problem, rj.MonteCarlo(rtol=0.01)), 1)
    # Crude counting needs 1e4 / psi paths. They are costed at ten years each, which flatters it on an endless horizon.
    crude = 1e4 / result.value * seconds_a_path["Lomax claims" if "heavy" in name else "exponential claims"]
    print(
        f"{name:20} ratio {crude / ours:9,.0f}  ours {ours:5.2f} s  compile {compiling:3.1f} s  ruin {result.value:.2e}"
    )
