"""The `Exact` method."""

from typing import Any, ClassVar

import jax.numpy as jnp

from ruinjax.claims.light import Exponential
from ruinjax.methods.exact import arrivals, finite, phase_type
from ruinjax.methods.exact.coefficient import adjustment_coefficient
from ruinjax.methods.method import Method, graded
from ruinjax.methods.worst_case.closed_form import guaranteed_profit, worst_case_ruin
from ruinjax.models.arrivals import MarkovModulated
from ruinjax.models.levy import CramerLundberg, Diffusion, GammaProcess, Model
from ruinjax.problems.coefficient import AdjustmentCoefficient
from ruinjax.problems.dividends import BarrierProblem
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.worst_case import WorstCase, WorstCaseRuin
from ruinjax.reinsurance.net import NetProcess, checked_net_process
from ruinjax.results import Result
from ruinjax.spec import known_true, number
from ruinjax.tracing import Real, compiled


class Exact(Method):
    """Closed forms for the diffusion and for phase-type claims. The error is that of rounding.

    Exponential claims, gamma claims of whole shape and mixtures of these count as phase-type. A finite horizon needs
    the diffusion, or exponential claims without one. The status is ok if the error is within `tolerance` of the value.
    """

    needs_levy: ClassVar[bool] = False
    batch_size: ClassVar[int] = 64
    tolerance: Real

    def __init__(self, tolerance: float = 1e-8) -> None:
        self.tolerance = number("tolerance", tolerance, above=0)

    def obstacle(self, problem: Problem) -> str | None:
        if isinstance(problem, AdjustmentCoefficient | WorstCase):
            return None
        if isinstance(problem, WorstCaseRuin):
            is_worst = problem.claims is None and problem.reinsurance is None
            return None if is_worst else "it needs the worst-case policy and claims of the worst size"
        if not isinstance(problem, RuinProbability | BarrierProblem):
            return f"it does not solve {type(problem).__name__}"
        model, treaty = problem.model, problem.treaty
        if isinstance(model, GammaProcess) or (treaty is not None and treaty.cap is not None) or problem.has_policy:
            return "it needs a diffusion or phase-type claims, and a fixed treaty without a retention"
        if any(phases is None for phases in _phases(model)):
            return "these claims are not of phase type"
        if not model.is_levy and (isinstance(problem, BarrierProblem) or problem.finite_horizon is not None):
            return "with these arrivals it gives ultimate ruin only"
        if isinstance(problem, BarrierProblem):
            return None
        if problem.check_period is not None:
            return "it needs continuous checking"
        if problem.finite_horizon is None:
            return None
        if problem.finite_barrier is not None:
            return "it knows no finite horizon under a barrier"
        if isinstance(model, CramerLundberg):
            premium, sigma, _, claims = model.parts()
            if sigma is not None or not isinstance(claims, Exponential) or known_true(premium == 0):
                return "a finite horizon needs exponential claims, a premium and no diffusion"
        return None

    def run(self, problem: Any) -> Result:
        if isinstance(problem, WorstCase):
            return guaranteed_profit(problem, self.tolerance)
        if isinstance(problem, WorstCaseRuin):
            return worst_case_ruin(problem, self.tolerance)
        if isinstance(problem, AdjustmentCoefficient):
            return adjustment_coefficient(problem, self.tolerance)
        net = checked_net_process(problem.model, problem.treaty)
        if not problem.model.is_levy:
            return arrivals.ultimate_ruin(problem, net, _phases(problem.model), self.tolerance)
        return closed_form(problem, net, _phases(problem.model)[0], self.tolerance)


def _phases(model: Model) -> list[Any]:
    return [law.phases() for law in (model.claims if isinstance(model, MarkovModulated) else [model.parts()[3]])]


@compiled()
def closed_form(problem: RuinProbability | BarrierProblem, net: NetProcess, phases: Real, tolerance: Real) -> Result:
    keeps = net.outflow > 0
    phases = phases[0], phases[1] / jnp.where(keeps, net.share, 1)
    if isinstance(problem, BarrierProblem):
        value, error = phase_type.under_barrier(problem, net, phases)
    elif problem.finite_horizon is None:
        certain = net.doomed(problem.u, problem.barrier)
        value, error = phase_type.ultimate_ruin(net, phases, problem.u)
        value, error = jnp.where(certain, 1, value), jnp.where(certain, 0, error)
    elif isinstance(problem.model, Diffusion):
        value, error = finite.brownian_ruin(net.premium, net.sigma, problem.u, problem.horizon)
    else:
        premium = jnp.where(keeps, net.premium, 1)
        load = jnp.where(keeps, net.outflow / premium, 0.5)
        value, error = finite.exponential_ruin(load, problem.u / net.scale, problem.horizon * premium / net.scale)
        value, error = value * keeps, error * keeps
    return graded("Exact", net, value, error, tolerance * jnp.abs(value) + 1e-300)
