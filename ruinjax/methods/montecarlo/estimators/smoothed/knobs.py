"""What simulated derivatives can be taken in."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruinjax.core.types import Lanes, Matrix, Real, Scalar, Vector
from ruinjax.methods.montecarlo.dynamics.contracts import FixedTerms, Terms
from ruinjax.methods.montecarlo.dynamics.surplus import Dynamics
from ruinjax.methods.montecarlo.walker import Walker
from ruinjax.models.net import NetProcess, net_process
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.payouts import Barrier


class Knobs(NamedTuple):
    """An absent barrier is None."""

    premium: Scalar
    share: Scalar
    cap: Scalar
    barrier: Scalar | None
    u: Scalar

    @classmethod
    def of(cls, problem: SurplusProblem) -> "Knobs":
        """For a problem with one initial surplus."""
        net = net_process(problem.model, problem.treaty)
        knobs = cls(net.premium, net.share, net.ceiling, problem.finite_barrier, jnp.reshape(problem.u, ()))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), knobs)

    def retained(self, claim: Real) -> Array:
        return jnp.minimum(self.share * claim, self.cap)

    def applied_to(self, net: NetProcess) -> NetProcess:
        return dataclasses.replace(net, share=self.share, cap=None if net.cap is None else self.cap)  # type: ignore[arg-type]


class Smooth(Walker):
    """A walker that is a differentiable function of its knobs."""

    knobs: Knobs

    def turned(self, dynamics: Dynamics) -> Dynamics:
        """The dynamics with their terms, barrier and start taken from the knobs."""
        premium, share, cap, barrier, u = self.knobs
        contract, payout = FixedTerms(Terms(premium, share, cap)), None if barrier is None else Barrier(barrier)
        return dataclasses.replace(dynamics, contract=contract, payout=payout, start=u)

    def values(self, outcome: Lanes, points: Vector) -> Matrix:
        return outcome[None]
