"""What every claim law offers."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ruinjax.claims.mgf import growth_of, part_beyond_the_floats
from ruinjax.claims.own_code import digests_of, quadrature_of
from ruinjax.claims.sampling import Sampler, cells
from ruinjax.claims.tail_quadrature import TailQuadrature
from ruinjax.core.arrays import entrywise, xp
from ruinjax.core.derivatives import refusing
from ruinjax.core.errors import AccuracyWarning, FieldError, InputError, wrong
from ruinjax.core.features import Features, Has, when
from ruinjax.core.gradients import EVERY_FIELD, Gradients
from ruinjax.core.kernels import compiled, costly_formula, formula, in_pieces
from ruinjax.core.spec import Spec, known_true, number, whole
from ruinjax.core.tracing import (
    double_precision,
    has_tracers,
    on_host,
    outside_any_call,
    outside_the_trace,
    seen,
    stacked,
    stop_gradient,
    user_code_in,
)
from ruinjax.core.types import Matrix, Real, Scalar, Tensor, Vector, present
from ruinjax.numerics.quadrature import integral_above, panels
from ruinjax.numerics.random import Source, checked_key, path_states, seed_of
from ruinjax.numerics.roots import derivative

# What a subclass may define, and the hook that then stands behind the checked, compiled public member.
_HOOKS = {"tail": "_tail", "stop_loss": "_stop_loss", "moment": "_moment"}
# Panels end just off round amounts. One of no width beside a break would give the break's derivative the wrong side.
OFF_ROUND = 1 - 2e-13
_CHOICE = "a draw does not move with the chance of its kind"
_LADDER = 2.0 ** np.r_[-40:-4, -4:12:0.25, 12:61]
_MOST_UNSEEN = 1e-8


class Atoms(NamedTuple):
    sizes: np.ndarray
    masses: np.ndarray


class Law(Spec):
    """The law of a claim X >= 0, and the base of a law of your own.

    A subclass needs only its parameters as fields, and a method `tail(x)` that gives P(X > x) for x > 0 with
    `jax.numpy`. Moments, stop-loss premiums, kinks, atoms and a sampler follow numerically, and the error of that is
    counted in every result. It may also define `stop_loss(x)`, `moment(order)` and `breaks()`, the points where its
    tail jumps or has a kink. A continuous SciPy distribution serves as a law too.

    Examples:
        >>> import jax.numpy as jnp
        >>> class Rayleigh(rj.Law):
        ...     scale: float
        ...     def tail(self, x):
        ...         return jnp.exp(-((x / self.scale) ** 2) / 2)
        >>> print(f"{Rayleigh(2.0).mean:.9f}")
        2.506628275
    """

    holds_code: ClassVar[bool] = False
    _quadrature: TailQuadrature | None = eqx.field(default=None, kw_only=True, repr=False)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.holds_code = not cls.__module__.startswith("ruinjax.")
        if cls.holds_code and "gradients" not in vars(cls):
            # A user's law is drawn from its tail alone, so its fields can only move the quantiles.
            cls.gradients = Gradients(amounts=EVERY_FIELD, needs_density=True)
        for public, hook in _HOOKS.items():
            if public in vars(cls):
                setattr(cls, hook, vars(cls)[public])
                delattr(cls, public)
        if cls.holds_code and (breaks := vars(cls).get("breaks")):
            setattr(cls, "breaks", _as_a_vector(breaks))  # noqa: B010

    def __check_init__(self) -> None:
        kind = type(self)
        if kind._tail is Law._tail:
            raise InputError(f"{kind.__name__} needs a method tail(x) that gives P(X > x)")
        if kind.holds_code:
            if bad := [leaf for leaf in jax.tree.leaves(self) if not eqx.is_array_like(leaf)]:
                raise wrong(kind.__name__, bad[0], "is no number; mark such a field with equinox.field(static=True)")
            with outside_any_call(False):
                vars(self)["_quadrature"] = quadrature_of(self, digests_of(self))

    @property
    def has_infinite_mass(self) -> bool:
        """True for a measure of jumps that only acts as a law."""
        return False

    @property
    def has_gamma_sums(self) -> bool:
        """True if its claims over any time add up to a gamma variate."""
        return False

    @property
    def is_discrete(self) -> bool:
        """True if it has a few sizes and no others."""
        return False

    @property
    def has_atoms(self) -> bool:
        """True if it gives some size a probability of its own, apart from what any law inside it does."""
        return False

    @property
    def digest(self) -> str:
        return present(self._quadrature).digest

    def retrace(self) -> None:
        """Takes up any change to what a user's methods read."""
        if (digests := digests_of(self)).identity != present(self._quadrature).identity:
            vars(self)["_quadrature"] = quadrature_of(self, digests)

    @classmethod
    def constructor_for(cls, names: Iterable[str]) -> Callable[..., "Law"]:
        if (
            "sd" not in names
            or not hasattr(cls, "matching_moments")
            or "sd" in inspect.signature(cls.__init__).parameters
        ):
            return cls

        def from_moments(mean: float, sd: float) -> "Law":
            mean, sd = number("mean", mean, above=0), number("sd", sd, above=0)
            return cls(*cls.matching_moments(mean, sd / mean))

        if set(names) != {"mean", "sd"}:
            raise FieldError(f"{cls.__name__} takes mean and sd together, and then no other field")
        from_moments.__name__ = cls.__name__
        return from_moments

    def _tail(self, x: Real) -> Real:
        """P(X > x) for finite x > 0."""
        raise NotImplementedError

    def _stop_loss(self, x: Real) -> Real:
        """E (X - x)+ for finite x > 0."""
        assert self._quadrature is not None
        top, index = xp.maximum(x, self._quadrature.edges[-1]), self._quadrature.tail_index
        beyond = xp.where(index > 1 + 1e-6, top * self._tail(top) / xp.maximum(index - 1, 1e-6), xp.inf)
        return integral_above(self.tail, self._quadrature.edges, x) + xp.nan_to_num(beyond, posinf=xp.inf)

    def _moment(self, order: Real) -> Real:
        """E X^order, infinite where it does not exist."""
        assert self._quadrature is not None
        edges, room = self._quadrature.edges, self._quadrature.tail_index - order

        def weighted(x: Tensor, power: Scalar) -> Tensor:
            tail = self.tail(x)
            return order * xp.where(tail > 0, xp.exp(power * xp.log(x) + xp.log(xp.maximum(tail, 1e-300))), 0)

        body = panels(lambda x: weighted(x, order - 1), edges, 8).sum()
        return xp.where(room > 1e-6, body + weighted(edges[-1], order) / xp.maximum(room, 1e-6), xp.inf)

    def _mgf_limit(self) -> Scalar:
        return 0.0 if self._quadrature is None else self._quadrature.mgf_limit

    def _median(self) -> Scalar:
        """Stands in for an infinite mean as the law's unit of size."""
        return (
            1.0
            if self._quadrature is None
            else self._quadrature.edges[xp.argmax(self.tail(self._quadrature.edges) < 0.5)]
        )

    def _growth(self, r: Real) -> Real | None:
        """(E exp(r X) - 1) / r for r below the limit, if there is a closed form."""
        return None

    def breaks(self) -> Vector:
        """The points where the tail jumps or has a kink."""
        return np.zeros(0) if self._quadrature is None else self._quadrature.breaks

    @outside_the_trace
    def atoms(self) -> Atoms:
        """The sizes above 0 that have a probability of their own, and those probabilities."""
        sizes = np.unique(seen(self.breaks()))
        mass = in_pieces(self.tail, sizes * (1 - 1e-14)) - in_pieces(self.tail, sizes * (1 + 1e-14))
        is_atom = (sizes > 0) & (mass > 1e-10)
        return Atoms(sizes[is_atom], mass[is_atom])

    @property
    @outside_the_trace
    @double_precision
    def largest(self) -> float:
        """The most that a claim can be."""
        breaks = np.unique(seen(self.breaks()))
        ended = breaks[in_pieces(self.tail, breaks * (1 + 1e-14)) == 0]
        return float(ended[0]) if len(ended) else math.inf

    @property
    def has_mean(self) -> bool:
        return self._quadrature is None or not known_true(self._quadrature.tail_index <= 1 + 1e-6)

    @property
    def has_one_broad_peak(self) -> bool:
        """Whether its density is known to have no valley and no narrow spike, and to be square integrable."""
        return False

    @property
    def is_phase_type(self) -> bool:
        return False

    @property
    def table_error(self) -> Scalar:
        """The relative error in the law's stop-loss premiums where they are numerical, and otherwise 0."""
        if self._quadrature is not None:
            return self._quadrature.error
        inner = jax.tree.leaves(list(vars(self).values()), is_leaf=lambda part: isinstance(part, Law))
        return sum(law.table_error for law in inner if isinstance(law, Law))

    @property
    def features(self) -> Features:
        shape = when(not self.is_phase_type, Has.NOT_PHASE_TYPE) | when(not self.has_mean, Has.NO_MEAN)
        return shape | {Has.CLAIMS, Has.NOT_EXPONENTIAL}

    @property
    @formula
    def unit(self) -> Real:
        """The mean, or if that is infinite the median."""
        mean = self._moment(1.0)
        return xp.where(xp.isfinite(mean), mean, self._median())

    def phases(self) -> tuple[Vector, Matrix]:
        """The start vector and sub-generator of a law that `is_phase_type`."""
        raise NotImplementedError

    @property
    def mean(self) -> Scalar:
        return self._first_moment()

    @formula
    def _first_moment(self) -> Real:
        return self._moment(1.0)

    @property
    @formula
    def mgf_limit(self) -> Real:
        """The mgf is finite below this point. It is 0 for a heavy tail."""
        return xp.asarray(self._mgf_limit(), float)

    @formula
    def tail(self, x: Real) -> Real:
        """P(X > x)."""
        return xp.where(x < 0, 1.0, _at_positive(self._tail, x))

    def quick_tail(self, x: Tensor) -> Tensor:
        """In a kernel, for finite x > 0, and in the precision of x."""
        return xp.asarray(jax.tree.map(lambda leaf: xp.asarray(leaf, x.dtype), self)._tail(x), x.dtype)

    @formula
    def stop_loss(self, x: Real) -> Real:
        """E (X - x)+."""
        return xp.maximum(_at_positive(self._stop_loss, x), 0) + xp.where(x < 0, -x, 0)

    @formula
    def moment(self, order: Real) -> Real:
        """E X^order for a whole order, infinite where it does not exist."""
        return self._moment(order)

    @costly_formula
    def limited_moment(self, limit: Real, order: Real = 1.0) -> Real:
        """E min(X, limit)^order."""

        def one(limit: Scalar) -> Scalar:
            capped = self.expect(lambda x: x**order, xp.where(xp.isfinite(limit), limit, self.unit))
            return xp.where(xp.isfinite(limit), capped, self._moment(order))

        return entrywise(one)(limit)

    @costly_formula
    def growth(self, r: Real, limit: Real = math.inf) -> Real:
        """(E exp(r min(X, limit)) - 1) / r, which is free of cancellation near r = 0; infinite without an mgf."""
        return entrywise(functools.partial(growth_of, self))(r, limit)

    def _part_of_mgf_unseen(self, r: float) -> float:
        """About the part of `growth` that lies beyond where the tail can be computed, if there is no closed form."""
        laws = (part for part in (self, *user_code_in(self)) if isinstance(part, Law))
        return 0.0 if r <= 0 or all(law._growth(r) is not None for law in laws) else part_beyond_the_floats(self, r)

    @double_precision
    def mgf(self, r: Scalar) -> Scalar:
        """E exp(r X). Raises where there is none; under `jit` that case is infinite.

        Without a closed form it warns if r is so near the limit that claims too rare for the floats make the answer.
        """
        value = 1 + xp.asarray(r, float) * self.growth(r)
        if known_true(xp.isinf(value)):
            limit = float(seen(self.mgf_limit))
            where = f"from r = {limit:g} on" if limit else "at any r > 0, as its tail is heavy"
            raise wrong("r", r, f"{type(self).__name__} has no moment generating function {where}")
        if not has_tracers(value) and self._part_of_mgf_unseen(highest := float(np.max(r))) > _MOST_UNSEEN:
            message = (
                f"the mgf of {type(self).__name__} at r = {highest:g} may be far off: it rests on claims so large "
                "that their chance cannot be computed, and the tail is extrapolated there"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return value

    def landmarks(self) -> Vector:
        """A fixed number of points between which the tail varies gently, apart from its breaks."""
        mean, second = self.unit, self._moment(2.0)
        spread = xp.sqrt(xp.clip(second - mean**2, 0, mean**2))
        return stop_gradient(xp.concatenate([mean * _LADDER, xp.abs(mean + spread * np.arange(-8.0, 9))]) * OFF_ROUND)

    def expect(self, function: Callable[[Real], Real], limit: Real) -> Real:
        """E function(min(X, limit)) for a finite limit and a smooth function that vanishes at 0."""
        inner = xp.concatenate([self.landmarks(), self.breaks(), limit * (1 - 2.0 ** -np.arange(8)) * OFF_ROUND])
        if self.has_infinite_mass:
            inner = xp.maximum(inner, stop_gradient(_LADDER[0] * xp.minimum(self.mean, limit)))
        edges = xp.append(xp.sort(xp.where(inner < limit, inner, limit)), limit)

        def integrand(x: Matrix) -> Matrix:
            return derivative(function, xp.maximum(x, 1e-100)) * self.tail(x)

        body = panels(integrand, edges, 12).sum()
        if not self.has_infinite_mass:
            return body
        # Infinitely many claims below the first edge can carry much of the mean. There the function is straight.
        return body + function(edges[0]) / xp.maximum(edges[0], 1e-300) * (self.mean - self.stop_loss(edges[0]))

    def with_gross(self, law: "Law") -> "Law":
        """What `law` becomes under the cover that made this law; for a law that no cover made, itself."""
        return law

    def sampler(self) -> Sampler:
        """By default a table built from the tail; laws with an explicit inverse use that."""
        return cells(self.tail, on_host(self.unit), on_host(self.breaks())).alias_table()

    def smooth_sampler(self) -> Sampler:
        """One whose draws move smoothly with every parameter that is not a probability."""
        return self.sampler()

    @double_precision
    def sample(self, count: int, seed: int = 0, *, key: Array | None = None) -> Real:
        """`count` independent claims, from a `seed` or a JAX `key`. A continuous law's are differentiable in it."""
        words, count = checked_key(key, whole("seed", seed, 0, 2**63)), whole("count", count, 1, 10**9)
        if words is None and not has_tracers(self):
            return _sample(self.sampler(), np.uint64(seed), count)
        law = refusing(self, lambda field: _CHOICE if field.rpartition(".")[2] == "weights" else None)
        return _sample(law.smooth_sampler(), np.uint64(seed) if words is None else seed_of(words), count)


def _as_a_vector(method: Callable[[Law], Real]) -> Callable[[Law], Vector]:
    """A user's method may give a number, a list or a tuple."""
    return functools.wraps(method)(lambda law: stacked(np.zeros(0), *jax.tree.leaves(method(law))))


def _at_positive(function: Callable[[Real], Real], x: Real) -> Tensor:
    """Keeps 0 and infinity, where formulas and their derivatives turn to NaN, out of `function`."""
    finite = x < xp.inf
    return xp.where(finite, function(xp.where(finite, xp.maximum(x, 1e-100), 1.0)), 0.0)


@compiled("count")
def _sample(sampler: Sampler, seed: Scalar, count: int) -> Vector:
    return sampler.draw(Source(path_states(seed, xp.arange(count)), 1, double=True))[0]


def laws_in(tree: object) -> list[Law]:
    """The outermost ones: a mixture counts as one."""
    return [part for part in jax.tree.leaves(tree, lambda part: isinstance(part, Law)) if isinstance(part, Law)]
