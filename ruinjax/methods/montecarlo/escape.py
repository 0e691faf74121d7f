"""Where no change of measure is known, an endless path stops at a surplus from which ruin is negligible."""

import math

import numpy as np

from ruinjax.methods.montecarlo.tilting import Tilts
from ruinjax.reinsurance.net import NetProcess

_MAX_CLAIMS = 20_000
# How many times the Poisson variance is allowed for under renewal or modulated arrivals.
BURSTS = 8.0


def escape_level(net: NetProcess, base: float, negligible: float, spread: float = 1.0) -> tuple[float, float]:
    """A surplus above `base`, where `net` is in force, and the ruin probability that is left from there.

    For light tails that is Lundberg's bound on falling back to `base`. For heavy ones it is the subexponential
    asymptote, and the level is kept within reach of 20,000 claims. `spread` allows for bursts of claims.
    """
    if not net.risky:
        return base, 0.0
    if net.is_light:
        return base - math.log(negligible) / Tilts(net).best(0.0, math.inf), negligible
    drift = float(net.drift)
    rises = np.geomspace(float(net.scale), max(_MAX_CLAIMS * drift / float(net.rate), 50 * float(net.scale)), 64)
    variance = (
        spread * float(net.rate * net.share**2) * np.asarray(net.law.limited_moment(rises / float(net.share) / 8, 2))
    )
    variance += 0 if net.sigma is None else float(net.sigma) ** 2
    left = float(net.rate) * np.asarray(net.stop_loss(base + rises)) / drift + np.exp(-2 * drift * rises / variance)
    chosen = min(int(np.count_nonzero(left > 5 * negligible)), len(rises) - 1)
    return base + rises[chosen], min(float(left[chosen]), 1.0)
