"""A rough value of a rule that is quick to differentiate: one period is solved beforehand for a table of treaties."""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruinjax.core.kernels import compiled
from ruinjax.core.spec import Node, swapped
from ruinjax.core.tracing import on_host
from ruinjax.core.types import Scalar, Tensor, Truth, present
from ruinjax.methods.lattice.bellman import Bellman
from ruinjax.methods.lattice.controls import Follow
from ruinjax.methods.lattice.evaluation import discount_over_a_period, layout_of
from ruinjax.methods.lattice.options import SPARE_STEPS
from ruinjax.methods.lattice.periods import period_count
from ruinjax.methods.lattice.plans import first_plan, highest_surplus, levy_options
from ruinjax.methods.lattice.recursion import Transition, backward
from ruinjax.methods.lattice.replanning import resized
from ruinjax.methods.lattice.strategies import Axis, Following, Interpolating, range_axis, terms_taken
from ruinjax.models.net import net_process, net_processes
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Rule

# The values of a term that varies alone, and of two together. More hardly improve a trained rule.
_ALONE, _TOGETHER = 17, 13
_LEAST_NODES, _MOST_NODES, _MOST_WORK = 256, 2048, 2**22
# On a coarser lattice a descent exploits the error of low retentions.
_STEPS_IN_A_SPREAD = 10


class _Clipped(Transition):
    """A treaty that leaves less spread than a step overshoots, which a descent would seek out."""

    is_small: ClassVar[bool] = True
    most: float = np.inf

    def expect(self, period: Array, later: Tensor) -> Tensor:
        return jnp.clip(super().expect(period, later), 0, self.most)


class TabledRule(Node):
    problem: SurplusProblem
    transition: _Clipped
    control: Follow

    @classmethod
    def of(cls, problem: SurplusProblem) -> "TabledRule | None":
        """None where no small lattice resolves the spread of a period."""
        strategy, net, method = _on_a_whole_table(problem), net_process(problem.model, None), Bellman()
        options = levy_options(method, problem, net_processes(problem.model, *strategy.terms, strategy.strategy.price))
        # Training may change the dividends, so the lattice does not count on them.
        plan = first_plan(method, problem, options)
        spread = np.sqrt(net.rate * options.length + 1) * net.scale
        steps = _STEPS_IN_A_SPREAD * (plan.highest + options.gain) / spread + SPARE_STEPS
        size = max(1 << int(steps).bit_length(), _LEAST_NODES)
        if size > _MOST_NODES or size * plan.periods * options.checks * len(options.preference) > _MOST_WORK:
            return None
        plan = resized(plan, plan.highest, size)
        parts = vars(plan.options.transition(layout_of(plan, problem), 1))
        parts = parts | {"discount": discount_over_a_period(options, problem)}
        transition = _Clipped(**parts, most=1.0 if problem.is_probability else np.inf)
        control = Follow(np.ravel(problem.u), strategy, options.margins, 1.0 - problem.is_probability)
        return cls(problem, transition, control)

    @compiled()
    def value(self, rule: Rule) -> tuple[Scalar, Truth]:
        """The answer, and whether the rule is admissible on the whole lattice."""
        control = swapped(self.control, strategy=cast(Following, swapped(self.control.strategy, strategy=rule)))
        terminal = jnp.full(self.transition.grid.size, 1.0 * self.problem.is_probability)
        _, reviews = backward(self.transition, control, terminal, jnp.arange(len(self.transition.kinds)))
        value = present(reviews.at_u).value[0, 0]
        return 1 - value if self.problem.is_probability else value, ~jnp.any(present(reviews.fault).code)


def _on_a_whole_table(problem: SurplusProblem) -> Interpolating:
    """A term that varies, with the parameters as they are or with others, may take any value."""
    rule, surplus = cast(Rule, problem.reinsurance), highest_surplus(problem) * np.linspace(0, 1, 65)
    moved = (jax.tree.map(lambda x, k=k: x + k * (abs(x) + 1), rule.numbers) for k in (0, -0.5, 0.5))
    taken = [terms_taken(swapped(rule, numbers=numbers), surplus, period_count(problem)) for numbers in moved]
    terms = [np.unique(part) for part in zip(*on_host(taken), strict=True)]
    count = _TOGETHER if min(map(len, terms)) > 1 else _ALONE
    shares, retentions = (
        range_axis(np.array([0, np.inf]), scale, count) if len(values) > 1 else Axis(values, scale)
        for values, scale in zip(terms, (None, 2 * float(problem.model.mean_claim)), strict=True)
    )
    return Interpolating(rule, shares, retentions)
