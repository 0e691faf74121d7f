"""The treaties open to a control on a grid, and the range that the grid must cover."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np

from ruinjax.core.arrays import xp
from ruinjax.core.kernels import MOST_IN_NUMPY, set_up
from ruinjax.core.spec import swapped
from ruinjax.core.types import Matrix, Tensor
from ruinjax.models.levy import Model
from ruinjax.models.net import NetProcess, net_processes
from ruinjax.problems.control import MaximalDividends, MinimalRuin
from ruinjax.problems.ruin import RuinProbability
from ruinjax.strategies.rule import Rule
from ruinjax.strategies.surplus_policy import SurplusPolicy
from ruinjax.strategies.treaties import Between, Menu, Treaties

_MAX_CLAIM_SIZES = 3000


def grid_menu(model: Model, treaties: Treaties, step: float, size: int, offset: float, thin: int = 1) -> Menu:
    """Ranges get more values as the grid is refined, so the error estimate sees them.

    Retentions lie on (k + offset) * step, every one of them at first, since the best is often the surplus itself.
    """
    shares, retentions = treaties.share, treaties.retention
    both = treaties.has_two_ranges
    thin *= 1 + both
    if isinstance(shares, Between):
        shares = np.linspace(shares.low, shares.high, max(size // (32 if both else 4) // thin, 2) + 1)
    if isinstance(retentions, Between):
        dense = size // 12
        nodes = np.r_[0:dense:thin, np.geomspace(dense, size, max(size // 24 // thin, 2)).round()]
        retentions = np.clip(np.r_[0, (nodes + offset) * step, np.inf], retentions.low, retentions.high)
    return treaties.menu_of(model, np.atleast_1d(shares), np.atleast_1d(retentions))


def policy_menu(model: Model, policy: SurplusPolicy | Rule, surplus: np.ndarray) -> Menu:
    """What `policy` does at each surplus."""
    shares, retentions = policy.terms_at(model, surplus)
    return Menu(shares, retentions, net_processes(model, shares, retentions, policy.price), None)


def not_by_surplus(method: object, problem: RuinProbability) -> str | None:
    """Why a rule is no table of treaties by surplus, as far as a grid of times and surpluses shows."""
    scale = float(problem.model.parts()[3].unit)
    times, x = np.r_[0, 1.3 * 2.0 ** np.arange(-6, 14)][:, None], scale * np.r_[0, 2.0 ** np.arange(-6, 12, 0.25)]
    with jax.enable_x64(True):
        share, retention, dividend = map(np.asarray, cast(Rule, problem.reinsurance).action(times, x))
    if dividend.any() or (share != share[0]).any() or (retention != retention[0]).any():
        return "on an endless horizon it needs a rule that ignores the time and pays no dividends"
    return None


@set_up(is_small=lambda nets, y: len(nets.premium) * y.shape[-1] <= MOST_IN_NUMPY)
def stop_losses(nets: NetProcess, y: Tensor) -> Matrix:
    """rate E (Y - y)+ for a batch of treaties on one law, with a row of y for each or one for all; y below 0 is 0."""
    columns = jax.tree.map(lambda leaf: leaf[:, None], swapped(nets, law=None))
    net = swapped(columns, law=jax.tree.map(lambda leaf: leaf[0], nets.law))
    return net.rate * net.stop_loss(xp.maximum(y, 0))


class Escape(NamedTuple):
    """Ruin before the surplus first reaches the top of the grid, and an estimate of ruin from there."""

    before: np.ndarray
    profitable: bool

    @property
    def beyond(self) -> float:
        """Extends the fall from a quarter to half the grid as a power law, which overstates a lighter tail."""
        if not self.profitable:
            return 1.0
        quarter, half = self.before[len(self.before) // 4], self.before[len(self.before) // 2]
        ratio = half / max(quarter - half, 1e-300)
        return 0.0 if half < 1e-13 else half * ratio / (1 - ratio) if ratio < 0.95 else 1.0

    @property
    def doubt(self) -> float:
        return self.beyond if self.profitable else 0.0

    @property
    def ruin(self) -> np.ndarray:
        return self.before + (1 - self.before) * min(self.beyond, 1)


def ruin_extent(escape_within: Callable[[float], Escape], u: Tensor, scale: float, tolerance: float) -> float:
    """A surplus from which ruin is well below the tolerance; less well for a heavy tail, where that is costly."""
    extent = max(1.25 * float(np.max(u)), 8 * scale)
    while extent < _MAX_CLAIM_SIZES * scale:
        if escape_within(extent).doubt < tolerance / (50 if extent < 64 * scale else 3):
            break
        extent *= 1.3
    return extent


def policy_from(
    problem: MinimalRuin | MaximalDividends, menu: Menu, choice: np.ndarray, step: float, bands: Matrix | None = None
) -> SurplusPolicy:
    # The last entry serves every larger surplus, so its repeats can go.
    choice = choice[: np.flatnonzero(choice != choice[-1]).max(initial=-1) + 2]
    retention = menu.retentions[choice]
    tracks = np.isclose(retention, (np.arange(len(choice)) + 0.5) * step, rtol=1e-9, atol=0) & (menu.nets.sigma is None)
    return SurplusPolicy(
        "continuous", step, menu.shares[choice], retention, problem.choices.price, 1.0 * tracks, bands=bands
    )
