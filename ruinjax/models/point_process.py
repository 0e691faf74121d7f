"""Claims whose rate follows a state of their own.

Cover is priced as for Poisson claims at the `mean_rate`.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ruinjax.claims.frozen import as_law
from ruinjax.claims.law import Law
from ruinjax.core.arrays import xp
from ruinjax.core.derivatives import field_names, refusing
from ruinjax.core.errors import InputError, NotApplicableError, wrong
from ruinjax.core.features import Features, Has
from ruinjax.core.functions import MOVES_A_JUMP, try_out
from ruinjax.core.gradients import EVERY_FIELD, Gradients
from ruinjax.core.jaxprs import digest_of, identity_of, may_jump
from ruinjax.core.spec import known_true, number
from ruinjax.core.tracing import has_tracers, outside_any_call
from ruinjax.core.types import Scalar, Truth
from ruinjax.models.characteristics import Characteristics
from ruinjax.models.levy import Model, Parts
from ruinjax.numerics.special import expm1_over


class StateRange(NamedTuple):
    lowest: Scalar
    usual: Scalar
    """Above `lowest`, and about as high as the state often gets."""
    highest: Scalar


class _Code(NamedTuple):
    """What a user's methods compute. It is static, so a change to what they read gets new kernels."""

    digest: str = ""
    identity: str = ""


def as_floats(state: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), state)


class Arrivals(Model):
    r"""The base of a point process of your own, with a state Z that moves between claims and jumps at each.

    .. math:: P(\text{a claim in } [t, t + dt) \mid \text{the past}) = \text{intensity}(Z(t)) \, dt

    A subclass lists its parameters as fields, which follow `claims` and `premium`, and defines four JAX functions of
    one path: `initial_state`, `intensity`, `evolved` and `after_claim`. The state is any pytree of floats. The
    simulator thins candidates, and finds a bound on the rate by itself. It is quicker with `wait` and `compensator`.
    For ultimate ruin, also define `mean_rate` and `overdispersion`.

    Attributes:
        claims: The law of the claims.
        premium: The income in a year.

    Examples:
        Each claim raises the rate in proportion to its size.

        >>> import jax.numpy as jnp
        >>> class Aftershocks(rj.Arrivals):
        ...     per_unit: float
        ...     def initial_state(self):
        ...         return 0.0
        ...     def intensity(self, state):
        ...         return 1 + state
        ...     def evolved(self, state, span):
        ...         return state * jnp.exp(-2 * span)
        ...     def after_claim(self, state, claim):
        ...         return state + self.per_unit * claim
        >>> model = Aftershocks(rj.Exponential(1), premium=3, per_unit=1.0)
        >>> print(f"{rj.solve(rj.Expected(model, 1000, lambda end: end.claims, horizon=10)).value:.0f}")
        19

    References:
        Møller and Rasmussen (2005), Perfect simulation of Hawkes processes. The example is a marked one.
    """

    holds_code: ClassVar[bool] = False
    claims: Law
    premium: Scalar
    _code: _Code = eqx.field(default=_Code(), kw_only=True, repr=False, static=True)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.holds_code = not cls.__module__.startswith("ruinjax.")
        if cls.holds_code and "gradients" not in vars(cls):
            cls.gradients = Gradients(amounts=EVERY_FIELD)

    def __check_init__(self) -> None:
        vars(self).update(claims=as_law("claims", self.claims), premium=number("premium", self.premium, least=0))
        if not self.holds_code:
            return
        name = type(self).__name__
        if bad := [leaf for leaf in jax.tree.leaves(self) if not eqx.is_array_like(leaf)]:
            raise wrong(name, bad[0], "is no number; mark such a field with equinox.field(static=True)")
        if self.defines("wait") and not self.defines("compensator"):
            raise InputError(f"{name} defines wait, and so needs compensator too")
        with outside_any_call(False):
            self.retrace()

    def retrace(self) -> None:
        """Takes up any change to what a user's methods read."""
        program, _ = try_out(type(self).__name__, Arrivals._tried, self, np.zeros(()))
        vars(self)["_code"] = _Code(*(of(program.jaxpr, program.consts) for of in (digest_of, identity_of)))

    def _tried(self, one: Scalar) -> PyTree:
        """The result of each method, refused if it has the wrong shape."""
        state = as_floats(self.initial_state())
        states = {"evolved": self.evolved(state, one), "after_claim": self.after_claim(state, one)}
        numbers = {
            "intensity": self.intensity(state),
            "mean_rate": self.mean_rate,
            "overdispersion": self.overdispersion,
        }
        if self.defines("wait"):
            numbers |= {"wait": self.wait(state, one, one), "compensator": self.compensator(state, one)}
        for name, result in (states | numbers).items():
            shapes, wanted = (jax.tree.map(jnp.shape, part) for part in (result, state if name in states else one))
            if shapes != wanted:
                raise InputError(f"{type(self).__name__}.{name}: must give the shape {wanted}, but gives {shapes}")
        return state, states, numbers

    def without_moving_jumps(self) -> Self:
        if not self.holds_code or not has_tracers(self):
            return self
        program, _ = try_out(type(self).__name__, Arrivals._rate_after_two_claims, self, np.zeros(()))
        names = field_names(self)

        def why_not(name: str) -> str | None:
            marks = [*(other == name for other in names), name.startswith("claims.")]
            jumps = may_jump(program.jaxpr, [False] * len(program.consts), marks).jumps
            return f"{type(self).__name__} makes of it {MOVES_A_JUMP}" if jumps else None

        return refusing(self, why_not, "model.")

    def _rate_after_two_claims(self, claim: Scalar) -> Scalar:
        state, span = as_floats(self.initial_state()), jnp.ones(())
        for _ in range(2):
            state = self.after_claim(self.evolved(state, span), claim)
        return self.intensity(self.evolved(state, span))

    @property
    def digest(self) -> str:
        return self._code.digest

    @classmethod
    def defines(cls, hook: str, *basis: str) -> bool:
        """Whether a subclass defines this member, and none after it changes any of those that it rests on."""
        owner = next(base for base in cls.__mro__ if not vars(base).keys().isdisjoint((hook, *basis)))
        return owner is not Arrivals and hook in vars(owner)

    @abc.abstractmethod
    def initial_state(self) -> PyTree:
        """The state at time 0: a number, or any pytree of them."""

    @abc.abstractmethod
    def intensity(self, state: PyTree) -> Scalar:
        """The rate of claims in this state."""

    @abc.abstractmethod
    def evolved(self, state: PyTree, span: Scalar) -> PyTree:
        """The state after a time `span` without a claim."""

    @abc.abstractmethod
    def after_claim(self, state: PyTree, claim: Scalar) -> PyTree:
        """The state just after a claim of this size, before any cover."""

    def wait(self, state: PyTree, first: Scalar, second: Scalar) -> Scalar:
        """Optional: the time to the next claim, from two independent standard exponentials. It may be infinite."""
        raise NotImplementedError

    def compensator(self, state: PyTree, span: Scalar) -> Scalar:
        """With `wait`: the integral of the intensity over a time `span` without a claim."""
        raise NotImplementedError

    @property
    def mean_rate(self) -> Scalar:
        """The rate of claims in the long run, at which cover is priced; by default the first."""
        return self.intensity(as_floats(self.initial_state()))

    @property
    def overdispersion(self) -> Scalar:
        """At least what the claims' variance has in the long run beyond that of Poisson claims, over the latter."""
        return 0.0

    def state_range(self, horizon: Scalar, rarity: float) -> StateRange | None:
        """With this, a state that is one number and ignores the claims' sizes has a solver beside the simulator.

        Before the `horizon` the state should pass `highest` with a chance of about exp(-rarity).
        """
        return None

    @property
    def features(self) -> Features:
        return self.claims.features | {Has.OWN_ARRIVALS}

    def parts(self) -> Parts:
        # A rate of 0 would say that no claim can ever come.
        return Parts(self.premium, None, xp.maximum(xp.nan_to_num(self.mean_rate), 1e-12), self.claims)

    def characteristics(self) -> Characteristics[Law]:
        raise NotApplicableError("it needs arrivals with finitely many states")


class Hawkes(Arrivals):
    r"""Self-exciting claims: each one raises the rate of those to come.

    .. math:: \lambda(t) = \text{baseline} + \text{jump} \sum_{T_i < t} e^{-\text{decay} (t - T_i)}

    Args:
        baseline: The rate at time 0, to which it falls back.
        jump: What each claim adds to the rate. On an infinite horizon it must be below `decay`.
        decay: The rate at which that fades.
        claims: The law of the claims.
        premium: The income in a year.

    Examples:
        >>> model = rj.Hawkes(baseline=1, jump=0.6, decay=1.5, claims=rj.Exponential(1), premium=2.2)
        >>> print(f"{rj.solve(rj.RuinProbability(model, u=6, horizon=10)).value:.3f}")
        0.154

    References:
        Møller and Rasmussen (2005), Perfect simulation of Hawkes processes.
    """

    gradients = Gradients(amounts=("premium",), chances=("baseline", "jump", "decay"))
    baseline: Scalar
    jump: Scalar
    decay: Scalar

    def __init__(self, baseline: Scalar, jump: Scalar, decay: Scalar, claims: Law, premium: Scalar) -> None:
        self.baseline, self.jump = number("baseline", baseline, above=0), number("jump", jump, least=0)
        self.decay = number("decay", decay, above=0)
        self.claims, self.premium = claims, premium

    def initial_state(self) -> Scalar:
        return self.baseline

    def intensity(self, state: Scalar) -> Scalar:
        return state

    def evolved(self, state: Scalar, span: Scalar) -> Scalar:
        return self.baseline + (state - self.baseline) * jnp.exp(-self.decay * span)

    def after_claim(self, state: Scalar, claim: Scalar) -> Scalar:
        return state + self.jump

    def wait(self, state: Scalar, first: Scalar, second: Scalar) -> Scalar:
        """The earlier of a claim at the baseline and one that the past sets off, whose compensator is bounded."""
        excess = state - self.baseline
        comes = self.decay * second < excess
        unspent = 1 - self.decay * second / jnp.where(comes, excess, jnp.inf)
        return jnp.minimum(first / self.baseline, jnp.where(comes, -jnp.log(unspent) / self.decay, jnp.inf))

    def compensator(self, state: Scalar, span: Scalar) -> Scalar:
        return self.baseline * span - (state - self.baseline) * jnp.expm1(-self.decay * span) / self.decay

    @property
    def mean_rate(self) -> Scalar:
        """That of the long run, or the baseline for a process that explodes."""
        is_stable = self.jump < self.decay
        return self.baseline * self.decay / xp.where(is_stable, self.decay - self.jump, self.decay)

    @property
    def overdispersion(self) -> Scalar:
        """Twice that of the counts, since a large cluster is likelier than its variance says."""
        return 2 * (self.mean_rate / self.baseline) ** 2 - 2

    def state_range(self, horizon: Scalar, rarity: float) -> StateRange:
        """From the mean and the variance of the rate at the horizon, and the height that one cluster of claims adds."""
        fading, time = self.decay - self.jump, xp.minimum(horizon, 1e9)
        memory, half = (expm1_over(-k * fading, xp.minimum(time, 30 / (xp.abs(fading) + 1e-9))) for k in (1, 2))
        jump = self.jump + 1e-3 * self.baseline
        mean, cluster = self.baseline * jump * memory, jump * (1 + jump * memory / 2)
        spread = jump * xp.sqrt((self.baseline + mean) * half)
        highest = mean + (2 + rarity / 6) * spread + rarity / 2.5 * cluster
        return StateRange(self.baseline, self.baseline + mean + spread + cluster, self.baseline + highest)

    def check_infinite_horizon(self) -> Truth:
        if known_true(self.jump >= self.decay):
            advice = f"must be below decay = {self.decay} on an infinite horizon, or the rate of claims explodes"
            raise wrong("model.jump", self.jump, advice)
        return self.jump < self.decay
