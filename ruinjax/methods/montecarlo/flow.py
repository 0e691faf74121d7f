"""The random input of a step from one claim to the next, and what Brownian motion does in between."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ruinjax.claims.gamma_jumps import GammaJumps
from ruinjax.claims.law import Law
from ruinjax.claims.sampling import Cells, Sampler, cells
from ruinjax.numerics.random import Source
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real

# Jumps of a gamma process below this fraction of a typical one are replaced by their mean.
SMALL_JUMP = 1e-7


class Draws(NamedTuple):
    """A wait and a gross claim. With diffusion also a normal, and an exponential for the bridge's extreme."""

    wait: Real
    claim: Real
    normal: Real
    extreme: Real


class Flow(eqx.Module):
    """Events at `rate` with claims from `sampler`, of which min(share X, cap) is kept."""

    rate: Real
    premium: Real
    sigma: Real
    sampler: Sampler | None
    share: Real = 1.0
    cap: Real = np.inf
    waits: Sampler | None = None
    """Renewal arrivals in place of Poisson ones."""

    def draw(self, source: Source) -> Draws:
        if self.waits is None:
            wait = jnp.log(source.coarse()) * (-1 / self.rate).astype(source.dtype)
        else:
            wait = self.waits.draw(source)
        claim = None if self.sampler is None else self.sampler.draw(source)
        if self.sigma is None:
            return Draws(wait, claim, None, None)
        return Draws(wait, claim, source.normal(), -jnp.log(source.fine()))

    def retained(self, claim: Real) -> Real:
        return jnp.minimum(self.share * claim, self.cap)

    def loss_over(self, time: Real, draws: Draws, premium: Real = None) -> tuple[Real, Real]:
        """The loss over a stretch without claims, and its highest value on the way."""
        loss = -(self.premium if premium is None else premium) * time
        if self.sigma is None:
            return loss, jnp.maximum(loss, 0)
        loss += self.sigma * jnp.sqrt(time) * draws.normal
        return loss, bridge_maximum(loss, self.sigma**2 * time, draws.extreme)


def bridge_maximum(end: Real, variance: Real, exponential: Real) -> Real:
    """Inverts P(maximum > m) = exp(-2 m (m - end) / variance) for a Brownian bridge from 0 to `end`."""
    return (end + jnp.sqrt(end**2 + 2 * variance * exponential)) / 2


def crossing_fraction(before: Real, after: Real, variance: Real, normal: Real, uniform: Real) -> Real:
    """When, as a part of its length, a bridge that reaches a level first does so; its ends lie that far from it.

    The odds of the fraction are inverse Gaussian, drawn by the method of Michael, Schucany and Haas.
    """
    before, after = jnp.maximum(before, 1e-100), jnp.maximum(jnp.abs(after), 1e-100)
    half = variance * normal**2 / (2 * before * after)
    root = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    odds = before / after * jnp.where(uniform * (1 + root) <= root, 1 / root, root)
    return 1 - 1 / (1 + odds)


def atomic_mass(law: Law) -> float:
    """The probability in the atoms of a law, to nine decimals."""
    breaks = np.unique(law.breaks())
    return round(float(np.sum(law.tail(breaks * (1 - 1e-12)) - law.tail(breaks))), 9) if len(breaks) else 0.0


def as_compound_poisson(net: NetProcess) -> tuple[float, float, float]:
    """The rate of simulated claims, the least gross size among them, and the retained mean of all smaller ones."""
    if not isinstance(net.law, GammaJumps):
        return float(net.rate), 0.0, 0.0
    least = SMALL_JUMP * min(float(net.law.scale), float(net.ceiling / net.share) or np.inf)
    small = float(net.law.scale) * -np.expm1(-least / float(net.law.scale))
    return float(net.rate * net.law.tail(least)), least, float(net.rate * net.share * (net.outflow > 0)) * small


def plain_flow(net: NetProcess, idle_rate: float) -> Flow:
    """The process as it is. One without claims gets empty events at `idle_rate`."""
    rate, least, small = as_compound_poisson(net)
    sampler = cells(net.law.tail, float(net.law.mean), np.zeros(0), least).alias_table() if least else net.law.sampler()
    return Flow(rate or idle_rate, net.premium - small, net.sigma, sampler, net.share * (rate > 0), net.ceiling)


def retained_cells(net: NetProcess, depth: float) -> Cells:
    least = as_compound_poisson(net)[1] * float(net.share)
    return cells(net.tail, float(net.scale), np.asarray(net.breaks()), least, depth)


def ladder_cells(net: NetProcess, depth: float) -> Cells:
    """The amount by which a claim takes the loss above its record."""
    mean = net.stop_loss(0.0)
    return cells(lambda y: net.stop_loss(y) / mean, float(net.scale), np.zeros(0), depth=depth)
