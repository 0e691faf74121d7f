"""The adjustment coefficient as the root of Lundberg's equation."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ruinjax.errors import wrong
from ruinjax.methods.method import graded
from ruinjax.numerics.roots import positive_root, slope
from ruinjax.problems.coefficient import AdjustmentCoefficient
from ruinjax.reinsurance.net import NetProcess, checked_net_process
from ruinjax.results import Result
from ruinjax.spec import known_true
from ruinjax.tracing import Real, formula, peek


class Asymptote(eqx.Module):
    """What the coefficient says about ultimate ruin."""

    coefficient: Real
    constant: Real
    bound_constant: Real = 1.0

    def lundberg_bound(self, u: Real) -> Real:
        """An upper bound on psi(u)."""
        return self.bound_constant * _decay(self.coefficient, u)

    def cramer_lundberg(self, u: Real) -> Real:
        """An approximation whose ratio to psi(u) tends to 1."""
        return self.constant * _decay(self.coefficient, u)


@formula
def _decay(rate: Real, u: Real) -> Real:
    return jnp.exp(-rate * u)


def require_coefficient(net: NetProcess, claims: object) -> None:
    if known_true((net.law.mgf_limit == 0) & jnp.isinf(net.ceiling) & (net.outflow > 0)):
        advice = "have a heavy tail and no mgf, so no adjustment coefficient exists; add a treaty with a retention"
        raise wrong("model.claims", claims, advice)
    if known_true(~net.profitable):
        advice = f"net of reinsurance does not exceed the expected claims of {peek(net.outflow):.6g}"
        raise wrong("premium", float(peek(net.premium)), f"{advice}, so no adjustment coefficient exists")
    if known_true(~net.risky):
        raise wrong("reinsurance", "everything ceded", "leaves no risk, so no adjustment coefficient exists")


def adjustment_coefficient(problem: AdjustmentCoefficient, tolerance: Real) -> Result:
    net = checked_net_process(problem.model, problem.reinsurance)
    require_coefficient(net, net.law)
    return lundberg_root(net, tolerance)


@jax.jit
def lundberg_root(net: NetProcess, tolerance: Real) -> Result:
    def excess(r: Real) -> Real:
        """The cumulant function of the loss over r, which increases and has no root at 0."""
        return net.rate * net.growth(r) + (0 if net.sigma is None else net.sigma**2 * r / 2) - net.premium

    root = positive_root(excess, 1 / net.scale)
    steepness = root * slope(excess, root)
    exists = net.profitable & net.risky & (jnp.abs(excess(root)) < 1e-6 * steepness)
    root = jnp.where(exists, root, jnp.nan)
    error = root * (1e-14 + 1e-13 * net.premium / steepness)
    return graded("Exact", net, root, error, tolerance * root, Asymptote(root, net.drift / steepness))
