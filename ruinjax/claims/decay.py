"""How fast a tail falls, judged from its logarithm as far out as that can be computed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Decay(NamedTuple):
    mgf_limit: float
    tail_index: float
    """Moments exist below this order."""


def decay_of(log_tail: Callable[[np.ndarray], np.ndarray], end: float) -> Decay:
    """From the hazard rate at `end` and nearer. A density serves as well as a tail; its index is then one higher.

    The hazard of a light tail rises, or settles on a limit. That of a heavy one keeps falling as a power of x.
    """
    x = end * np.array([0.96, 0.24])
    with np.errstate(all="ignore"):
        logs = log_tail(x[:, None, None] * np.array([1.02, 1 / 1.02])[:, None] * np.array([1 / 1.02, 1.02]))
        widths = x[:, None] * np.array([1.02, 1 / 1.02]) * (1.02 - 1 / 1.02)
        hazards = (logs[..., 0] - logs[..., 1]) / widths
        power, nearer = np.log(hazards[:, 0] / hazards[:, 1]) / np.log(1.02**2)
    if not np.isfinite(power) or power > 1e-6:
        return Decay(math.inf, math.inf)
    if power > -1e-6 or (power > -0.2 and not power < 0.6 * nearer):
        # A hazard of r + k / x has the limit r.
        return Decay(float(np.sqrt(hazards[0].prod()) * (1 + power)), math.inf)
    index = float(logs[0, 0, 0] - logs[0, 0, 1]) / math.log(1.02**2)
    return Decay(0.0, index if power < -1 + 1e-3 else math.inf)
