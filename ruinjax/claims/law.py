"""What every claim law offers. A new law subclasses `Law` and supplies the underscored methods."""

import abc
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.claims.sampling import Sampler, tabulate
from ruinjax.errors import wrong
from ruinjax.numerics.quadrature import panels
from ruinjax.numerics.random import Source, path_states
from ruinjax.spec import Spec, known_true, whole
from ruinjax.tracing import Real, compiled, double_precision, formula, peek


class Law(Spec):
    """The law of a claim X >= 0 with a finite mean."""

    @abc.abstractmethod
    def _tail(self, x: Real) -> Real:
        """P(X > x) for finite x > 0."""

    @abc.abstractmethod
    def _stop_loss(self, x: Real) -> Real:
        """E (X - x)+ for finite x > 0."""

    @abc.abstractmethod
    def _moment(self, order: Real) -> Real:
        """E X^order, infinite where it does not exist."""

    def _mgf_limit(self) -> Real:
        return 0.0

    def _growth(self, r: Real) -> Real:
        """(E exp(r X) - 1) / r for r below the limit, if there is a closed form."""
        return None

    def breaks(self) -> Real:
        """The points where the tail jumps or has a kink."""
        return jnp.zeros(0)

    def phases(self) -> tuple[Real, Real] | None:
        """The start vector and sub-generator, if the law is of phase type."""
        return None

    @property
    @formula
    def mean(self) -> Real:
        return self._moment(1.0)

    @property
    @formula
    def mgf_limit(self) -> Real:
        """The mgf is finite below this point. It is 0 for a heavy tail."""
        return jnp.asarray(self._mgf_limit(), float)

    @formula
    def tail(self, x: Real) -> Real:
        """P(X > x)."""
        return jnp.where(x < 0, 1.0, _at_positive(self._tail, x))

    @formula
    def stop_loss(self, x: Real) -> Real:
        """E (X - x)+."""
        return jnp.maximum(_at_positive(self._stop_loss, x), 0) + jnp.where(x < 0, -x, 0)

    @formula
    def moment(self, order: Real) -> Real:
        """E X^order for a whole order, infinite where it does not exist."""
        return self._moment(order)

    @formula
    def limited_moment(self, limit: Real, order: Real = 1.0) -> Real:
        """E min(X, limit)^order."""

        def one(limit: Real) -> Real:
            capped = self.expect(lambda x: x**order, jnp.where(jnp.isfinite(limit), limit, self.mean))
            return jnp.where(jnp.isfinite(limit), capped, self._moment(order))

        return jnp.vectorize(one)(limit)

    @formula
    def growth(self, r: Real, limit: Real = math.inf) -> Real:
        """(E exp(r min(X, limit)) - 1) / r, which is free of cancellation near r = 0; infinite without an mgf."""

        def one(r: Real) -> Real:
            capped = jnp.isfinite(limit)
            exists = capped | (r <= 0) | (r < self._mgf_limit())
            r = jnp.where(exists & (r != 0), r, -1e-60)
            whole_law = self._growth(jnp.where(capped, -1 / self.mean, r))
            top = jnp.where(capped, limit, self.mean * (2.0**60 if whole_law is None else 1))
            # The exponent is held where floats end: beyond, the tail has underflowed or the answer is vast.
            value = self.expect(lambda x: jnp.expm1(jnp.minimum(r * x, 650)) / r, top)
            return jnp.where(exists, value if whole_law is None else jnp.where(capped, value, whole_law), jnp.inf)

        return jnp.vectorize(one)(r)

    @double_precision
    def mgf(self, r: Real) -> Real:
        """E exp(r X). Raises where there is none; under `jit` that case is infinite."""
        value = 1 + jnp.asarray(r, float) * self.growth(r)
        if known_true(jnp.isinf(value)):
            limit = float(peek(self.mgf_limit))
            where = f"from r = {limit:g} on" if limit else "at any r > 0, as its tail is heavy"
            raise wrong("r", r, f"{type(self).__name__} has no moment generating function {where}")
        return value

    def landmarks(self) -> Real:
        """A fixed number of points between which the tail varies gently, apart from its breaks."""
        mean, second = self._moment(1.0), self._moment(2.0)
        spread = jnp.sqrt(jnp.clip(second - mean**2, 0, mean**2))
        ladder = 2.0 ** np.r_[-40:-4, -4:12:0.25, 12:61]
        return jax.lax.stop_gradient(jnp.concatenate([mean * ladder, jnp.abs(mean + spread * np.arange(-8.0, 9))]))

    def expect(self, function: Callable[[Real], Real], limit: Real) -> Real:
        """E function(min(X, limit)) for a finite limit and a smooth function that vanishes at 0."""
        inner = jnp.concatenate([self.landmarks(), self.breaks(), limit * (1 - 2.0 ** -np.arange(8))])
        edges = jnp.append(jnp.sort(jnp.where(inner < limit, inner, limit)), limit)

        def integrand(x: Real) -> Real:
            return jax.jvp(function, (jnp.maximum(x, 1e-100),), (jnp.ones_like(x),))[1] * self.tail(x)

        return panels(integrand, edges, 12).sum()

    def sampler(self) -> Sampler:
        """By default a table built from the tail; laws with an explicit inverse use that."""
        return tabulate(self.tail, float(self.mean), np.asarray(self.breaks()))

    @double_precision
    def sample(self, count: int, seed: int = 0) -> Real:
        """`count` independent claims."""
        return _sample(self.sampler(), np.uint64(whole("seed", seed, 0, 2**63)), whole("count", count, 1, 10**9))


def _at_positive(function: Callable[[Real], Real], x: Real) -> Real:
    """Keeps 0 and infinity, where formulas and their derivatives turn to NaN, out of `function`."""
    finite = x < jnp.inf
    return jnp.where(finite, function(jnp.where(finite, jnp.maximum(x, 1e-100), 1.0)), 0.0)


@compiled("count")
def _sample(sampler: Sampler, seed: Real, count: int) -> Real:
    return sampler.draw(Source(path_states(seed, jnp.arange(count)), 1, double=True))[0]
