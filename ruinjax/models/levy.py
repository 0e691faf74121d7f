"""Surplus processes with stationary independent increments: u + premium t + sigma W(t) - claims up to t."""

import abc
from typing import Any, ClassVar

from ruinjax.claims.frozen import as_law
from ruinjax.claims.gamma_jumps import GammaJumps
from ruinjax.claims.law import Law
from ruinjax.claims.light import Exponential
from ruinjax.errors import InputError
from ruinjax.spec import Spec, number, unless
from ruinjax.tracing import Real


class Model(Spec):
    is_levy: ClassVar[bool] = True

    @abc.abstractmethod
    def parts(self) -> tuple[Real, Real, Real, Law]:
        """The premium rate, sigma (None without diffusion), the claim rate and the claim law."""

    @property
    def mean_claim(self) -> Real:
        return self.parts()[3].mean


class CramerLundberg(Model):
    """Poisson claims at `rate`, optionally perturbed by a Brownian motion.

    Give either `premium`, per unit of time, or `loading`, for a premium of (1 + loading) times the expected claims.
    """

    rate: Real
    claims: Law
    loading: Real
    _premium: Real
    _sigma: Real

    def __init__(self, rate: Real, claims: Law, premium: Real = None, loading: Real = None, sigma: Real = 0.0) -> None:
        self.rate = number("rate", rate, above=0)
        self.claims = as_law("claims", claims)
        if (premium is None) == (loading is None):
            raise InputError(f"premium = {premium}, loading = {loading}: give exactly one of the two")
        self._premium = None if premium is None else number("premium", premium, least=0)
        self.loading = None if loading is None else number("loading", loading, least=-1)
        self._sigma = unless(number("sigma", sigma, least=0), 0)

    @property
    def premium(self) -> Real:
        return self._premium if self.loading is None else (1 + self.loading) * self.rate * self.claims.mean

    @property
    def sigma(self) -> Real:
        return 0.0 if self._sigma is None else self._sigma

    def arguments(self) -> dict[str, Any]:
        return dict(rate=self.rate, claims=self.claims, premium=self._premium, loading=self.loading, sigma=self.sigma)

    def parts(self) -> tuple[Real, Real, Real, Law]:
        return self.premium, self._sigma, self.rate, self.claims


class Diffusion(Model):
    """Brownian motion with drift."""

    drift: Real
    sigma: Real

    def __init__(self, drift: Real, sigma: Real) -> None:
        self.drift, self.sigma = number("drift", drift), number("sigma", sigma, above=0)

    def parts(self) -> tuple[Real, Real, Real, Law]:
        # No claim ever comes; the law only lends the solvers a length scale.
        return self.drift, self.sigma, 0.0, Exponential(self.sigma**2 / (abs(self.drift) + 1e-3 * self.sigma))


class GammaProcess(Model):
    """The claims up to time t follow Gamma(shape * t, scale). A treaty applies to each jump."""

    shape: Real
    scale: Real
    premium: Real

    def __init__(self, shape: Real, scale: Real, premium: Real) -> None:
        self.shape, self.scale = number("shape", shape, above=0), number("scale", scale, above=0)
        self.premium = number("premium", premium, least=0)

    def parts(self) -> tuple[Real, Real, Real, Law]:
        return self.premium, None, self.shape, GammaJumps(self.scale)
