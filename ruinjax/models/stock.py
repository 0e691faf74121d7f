"""A risky asset, held from one claim to the next."""

import abc

import jax.numpy as jnp

from ruinjax.core.spec import Spec, number
from ruinjax.core.types import Real, Scalar


class Stock(Spec):
    """Subclass this for another law of returns."""

    @abc.abstractmethod
    def gain(self, wait: Real, normal: Real) -> Real:
        """The return, above -1, over a time `wait`, as a smooth `jax.numpy` function of a standard normal variate."""


class LogNormalStock(Stock):
    """Geometric Brownian motion, whose expected price grows as exp(drift * t).

    >>> print(f"{float(rj.LogNormalStock(drift=0.1, volatility=0.2).gain(1.0, 0.1)):.4f}")
    0.1052
    """

    drift: Scalar
    volatility: Scalar

    def __init__(self, drift: Scalar, volatility: Scalar) -> None:
        self.drift, self.volatility = number("drift", drift), number("volatility", volatility, above=0)

    def gain(self, wait: Real, normal: Real) -> Real:
        return jnp.expm1((self.drift - self.volatility**2 / 2) * wait + self.volatility * jnp.sqrt(wait) * normal)
