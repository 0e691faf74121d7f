"""The `Bounds` method."""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ruinjax.core.errors import NotApplicableError, wrong
from ruinjax.core.features import FIXED_COVER, Has
from ruinjax.core.results import Result
from ruinjax.core.slopes import refusing
from ruinjax.core.spec import number, whole
from ruinjax.core.types import Real, Scalar, Tensor
from ruinjax.methods.bounds.rounded import MOST_NODES, Rounded, whole_steps
from ruinjax.methods.capital import capital_process
from ruinjax.methods.error_control import with_status
from ruinjax.methods.method import Method, Route
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RequiredCapital, RuinProbability

_FIRST_NODES, _TRACED_NODES = 2**12, 2**16
_SPARE_NODES = 4
_ALLOWED = FIXED_COVER | {Has.TRACED}


class Bracket(eqx.Module):
    """The two ends, and the most nodes that a lattice had."""

    kind_of_error: ClassVar[str] = "a proved bound"
    low: Tensor
    high: Tensor
    steps: int


def _has_no_proof(method: Method, problem: RuinProbability) -> str | None:
    if problem.finite_horizon is not None and problem.model.parts()[3].has_infinite_mass:
        return "it rounds each claim, and a gamma process has infinitely many"
    if Has.MIXING not in problem.features:
        return None
    lines, shock = problem.model.lines_of_business()
    if shock is not None and any(getattr(line, "spread", None) is not None for line in (lines or {}).values()):
        return "a shock together with dispersion takes a quadrature, which proves nothing"
    return None if problem.checked_every == 1 else "dispersion and a shock need checked_every = 1"


class Bounds(Method):
    """A bracket that holds by construction: claims are rounded up for one end, and down for the other.

    The value is its middle and the error is half its width, which is at most `width`: in money, for a capital. A width
    that needs more than 2^22 nodes is refused. `steps` fixes the nodes instead, as a trace does at 65,536.

    >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
    >>> found = rj.solve(rj.RuinProbability(model, u=10), rj.Bounds(1e-3))
    >>> bool(found.diagnostics.low < 0.125917 < found.diagnostics.high < found.diagnostics.low + 1e-3)
    True
    """

    width: float
    steps: int | None = eqx.field(static=True)

    def __init__(self, width: float = 1e-4, steps: int | None = None) -> None:
        self.width = number("width", width, above=0)
        self.steps = None if steps is None else whole("steps", steps, 16, MOST_NODES)

    def can_trace(self, problem: Problem) -> bool:
        return False

    def _ruin(self, problem: RuinProbability) -> Result:
        rounded = Rounded(refusing(problem, lambda _: "Bounds rounds every amount; use another method"))
        u = jnp.ravel(rounded.problem.u)

        def on(rounded: Rounded, step: Scalar, nodes: int) -> tuple[Tensor, Tensor]:
            low, high = (rounded.curve(step, nodes, side) for side in (False, True))
            # A lattice loss exceeds u just if it exceeds the node below. With a premium, the rest of u can count.
            below = whole_steps(u, step, True)
            above = below if problem.finite_horizon is None else whole_steps(u, step, False)
            is_held = above + whole_steps(rounded.income, step, False) < nodes
            return jnp.where(is_held, low[above], 0), jnp.where(is_held, high[below], 1)

        if rounded.is_traced or self.steps is not None:
            nodes = self.steps or _TRACED_NODES
            if not rounded.is_traced and nodes > rounded.most_nodes:
                raise wrong("steps", nodes, f"is past the limit of {rounded.most_nodes:,} nodes for this problem")
            low, high = on(rounded, _span(rounded, u.max()) / (nodes - _SPARE_NODES), nodes)
        else:
            low, high, nodes = self._narrowed(rounded, on, np.ones(len(u)), lambda _: np.asarray(u))
        return self._result(rounded, problem, low, high, nodes)

    def capital(self, problem: RequiredCapital) -> Result:
        if Has.TRACED in problem.features:
            raise NotApplicableError(
                "method = Bounds does not apply: a capital's lattice cannot be sized under a trace"
            )
        net, target = capital_process(problem), np.ravel(problem.target)

        def on(rounded: Rounded, step: Scalar, nodes: int) -> tuple[Tensor, Tensor]:
            held = nodes - int(whole_steps(rounded.income, step, False))
            low, high = (np.asarray(rounded.curve(step, nodes, side))[:held] for side in (False, True))
            # Ruin falls with the surplus, so a bound at one node holds at all nodes on one side of it.
            too_little = np.searchsorted(-np.maximum.accumulate(low[::-1])[::-1], -target)
            enough = np.searchsorted(-np.minimum.accumulate(high), -target)
            return step * np.maximum(too_little - 1, 0), np.where(enough < held, step * enough, np.inf)

        for reach in float(net.scale) * 4.0 ** np.arange(1, 16):
            rounded = Rounded(problem.ruin_from(reach).with_finite_mean())
            nodes = min(self.steps or _FIRST_NODES * max(1, int(reach / net.scale) // 256), rounded.most_nodes)
            if nodes < min(self.steps or _FIRST_NODES, _FIRST_NODES):
                raise wrong("horizon", problem.horizon, "holds too many claims or periods for Bounds")
            low, high = on(rounded, _span(rounded, reach) / (nodes - _SPARE_NODES), nodes)
            if np.isfinite(high).all() or nodes == rounded.most_nodes:
                break
        if not np.isfinite(high).all():
            raise wrong("target", target.min(), "is too small for Bounds to prove any capital enough")
        if self.steps is None:
            low, high, nodes = self._narrowed(rounded, on, high, lambda high: high)
        return self._result(rounded, problem, low, high, nodes)

    def _narrowed(
        self,
        rounded: Rounded,
        on: Callable[[Rounded, float, int], tuple[Tensor, Tensor]],
        high: Tensor,
        surplus: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[Tensor, Tensor, int]:
        """Each lattice serves the largest surplus that is still open. A width is taken to go with the step."""
        low, high, most, used = np.zeros(len(high)), np.asarray(high), rounded.most_nodes, 0
        steps, wanted = np.full(len(high), np.inf), 0.98 * self.width
        while (is_open := high - low > wanted).any():
            u, widths = surplus(high)[is_open], (high - low)[is_open]
            spans = np.asarray(_span(rounded, u))
            needs = spans / steps[is_open] * np.maximum(1.1 * widths / wanted, 1.5)
            last = np.argmax(spans)
            span, nodes = spans[last], _FIRST_NODES
            while nodes < min(most, needs[last]):
                nodes *= 2
            if unit := rounded.unit(u, span / most):
                # Ties can hold a bracket open until the lattice passes through them.
                nodes = max(nodes, 1 << math.ceil(math.log2(span / unit + _SPARE_NODES)))
            step = span / (nodes - _SPARE_NODES)
            step = unit / (unit // step) if unit and unit >= step else step
            if nodes > most or needs.max() > 1.6 * most or step > 0.9 * steps[is_open][last]:
                within = max(self.width * needs.max() / most, min(widths.max(), 2 * self.width))
                advice = f"needs more than the limit of {most:,} nodes for this problem; try {1.3 * within:.2g}"
                raise wrong("width", self.width, advice)
            found, used = on(rounded, step, nodes), max(used, nodes)
            steps = np.where(np.asarray(_span(rounded, surplus(high))) <= span, np.minimum(steps, step), steps)
            low, high = np.maximum(low, found[0]), np.minimum(high, found[1])
        return low, high, used

    def _result(self, rounded: Rounded, problem: Problem, low: Tensor, high: Tensor, nodes: int) -> Result:
        low, high = problem.shaped(low), problem.shaped(high)
        half = (high - low) / 2 + 2.0**-52 * high * (high > low)
        return with_status("Bounds", rounded.net, (low + high) / 2, half, self.width / 2, Bracket(low, high, nodes))

    routes: ClassVar[tuple[Route, ...]] = (
        Route(RuinProbability, _ruin, allows=_ALLOWED | {Has.DIFFUSION}),
        Route(RuinProbability, _ruin, frozenset({Has.FINITE_HORIZON}), _ALLOWED, _has_no_proof),
        Route(
            RuinProbability,
            _ruin,
            frozenset({Has.FINITE_HORIZON, Has.CHECK_DATES}),
            _ALLOWED | {Has.MIXING},
            _has_no_proof,
        ),
    )


def _span(rounded: Rounded, u: Real) -> Real:
    """Of a lattice for this surplus."""
    return jnp.maximum(u + rounded.income, 1e-3 * rounded.net.scale)
