"""Surplus processes with stationary independent increments: u + premium t + sigma W(t) - claims up to t."""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ruinjax.claims.frozen import as_law
from ruinjax.claims.gamma_jumps import GammaJumps
from ruinjax.claims.law import Law
from ruinjax.claims.light import Exponential
from ruinjax.core.errors import InputError, wrong
from ruinjax.core.features import ANY_LAW, BY_YEAR, NO_POISSON_BOOK, RETURNS, Features, Has, when
from ruinjax.core.gradients import Gradients
from ruinjax.core.kernels import set_up
from ruinjax.core.spec import Spec, instance, known_true, number, unless
from ruinjax.core.tracing import absolute, has_tracers, on_host, outside_the_trace
from ruinjax.core.types import Scalar, Tensor, Truth, present
from ruinjax.covers.cover import Cover
from ruinjax.covers.treaty import Treaty
from ruinjax.models.characteristics import Characteristics, constant


class LineOfBusiness(Protocol):
    @property
    def rate(self) -> Scalar: ...
    @property
    def claims(self) -> Law: ...
    @property
    def reinsurance(self) -> Cover | None: ...
    @property
    def dispersion(self) -> Scalar: ...
    @property
    def inflation(self) -> Scalar: ...
    @property
    def spread(self) -> Scalar | None: ...
    @property
    def trend(self) -> Scalar | None: ...


class Parts(NamedTuple):
    """The Levy process that a model is in the long run and at a large surplus, apart from its returns."""

    premium: Scalar
    sigma: Scalar | None
    """None without diffusion."""
    rate: Scalar
    law: Law


class Model(Spec):
    """A surplus process before reinsurance and dividends."""

    @property
    def has_separate_claims(self) -> bool:
        return True

    @property
    def is_levy(self) -> bool:
        """Whether claims come with stationary independent increments."""
        return not self.features & (NO_POISSON_BOOK | BY_YEAR | {Has.SEASONS})

    @property
    def has_varying_rate(self) -> bool:
        """Whether the rate of claims, and so the price of cover, follows the time or the surplus."""
        return False

    @property
    def underwriting(self) -> "Model":
        """The model without any return on the surplus."""
        return self

    @property
    def limit_of(self) -> "Model | None":
        """For a diffusion limit, the model whose claims it stands for."""
        return None

    def returns(self) -> tuple[Scalar | None, Scalar | None]:
        """The interest and the volatility that the surplus earns; None where absent."""
        return None, None

    def with_claims(self, change: Callable[[Law], Law]) -> "Model":
        """The same model with `change` applied to each law of claims."""
        return self.replace({"claims": change(self.parts().law)}) if self.has_separate_claims else self

    @abc.abstractmethod
    def parts(self) -> Parts:
        """What prices a treaty and sizes a grid. For constant coefficients it is the whole model."""

    def characteristics(self) -> Characteristics[Law]:
        """The generator. A model that is no Markov process with finitely many states raises `NotApplicableError`."""
        premium, sigma, rate, law = evaluated_parts(self)
        variance = constant(0.0 if sigma is None else sigma**2)
        return Characteristics(constant(premium), variance, np.ones(1), np.zeros((1, 1)), rate * np.eye(1), (law,))

    @property
    def gross_premium(self) -> Scalar:
        """Before any cover, even a line's own."""
        return self.parts().premium

    @property
    @outside_the_trace
    def largest_claim(self) -> float:
        return (self.limit_of or self).parts().law.largest

    def lines_of_business(self) -> tuple[Mapping[str, LineOfBusiness] | None, Scalar | None]:
        """Its lines, if it has several, and the standard deviation of their common shock."""
        return None, None

    def without_moving_jumps(self) -> Self:
        """The same, but fields that could move a jump in a user's code refuse to be differentiated."""
        return self

    def check_years(self) -> None:
        """Refuses a model whose years are not all alike."""

    def check_infinite_horizon(self) -> Truth:
        """Refuses a model that cannot go on for ever. Where a trace hides that, it gives False instead."""
        return True

    @property
    def mean_claim(self) -> Scalar:
        return (self.limit_of or self).parts().law.mean


@set_up()
def evaluated_parts(model: Model) -> Parts:
    """`model.parts()`, for which a plain call compiles nothing."""
    return model.parts()


def checked_income(
    premium: Scalar | None, loading: Scalar | None, has_mean: bool
) -> tuple[Scalar | None, Scalar | None]:
    if (premium is None) == (loading is None):
        raise InputError(f"premium = {premium}, loading = {loading}: give exactly one of the two")
    if loading is None:
        return number("premium", premium, least=0), None
    if not has_mean:
        raise wrong("loading", loading, "needs claims with a finite mean; state the premium instead")
    return None, number("loading", loading, least=-1)


class CramerLundberg(Model):
    r"""The classical model: Poisson claims against a steady premium, optionally perturbed by a Brownian motion.

    .. math:: U(t) = u + c t + \sigma W(t) - \sum_{k=1}^{N(t)} X_k

    Args:
        rate: The mean number of claims in a year.
        claims: The law of a claim X.
        premium: The income c in a year.
        loading: In place of `premium`, for one of (1 + loading) times the expected claims.
        sigma: The volatility of the Brownian noise.

    Examples:
        >>> print(f"{rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), loading=0.5).premium:.1f}")
        6.0

    References:
        Asmussen and Albrecher (2010), Ruin Probabilities.
    """

    gradients = Gradients(amounts=("_premium", "loading", "_sigma"), chances=("rate",))
    rate: Scalar
    claims: Law
    loading: Scalar | None
    _premium: Scalar | None
    _sigma: Scalar | None

    def __init__(
        self,
        rate: Scalar,
        claims: Law,
        premium: Scalar | None = None,
        loading: Scalar | None = None,
        sigma: Scalar = 0.0,
    ) -> None:
        self.rate = number("rate", rate, above=0)
        self.claims = as_law("claims", claims)
        self._premium, self.loading = checked_income(premium, loading, self.claims.has_mean)
        self._sigma = unless(number("sigma", sigma, least=0), 0)

    @property
    def features(self) -> Features:
        is_free = known_true(self.loading == -1) if self._premium is None else known_true(self._premium == 0)
        return self.claims.features | when(self._sigma is not None, Has.DIFFUSION) | when(is_free, Has.NO_PREMIUM)

    @property
    def premium(self) -> Scalar:
        return (
            present(self._premium)
            if self.loading is None
            else (1 + self.loading) * self.rate * on_host(self.claims.mean)
        )

    @property
    def sigma(self) -> Scalar:
        return 0.0 if self._sigma is None else self._sigma

    def arguments(self) -> dict[str, object]:
        return dict(rate=self.rate, claims=self.claims, premium=self._premium, loading=self.loading, sigma=self.sigma)

    def parts(self) -> Parts:
        return Parts(self.premium, self._sigma, self.rate, self.claims)


class Diffusion(Model):
    r"""Brownian motion with drift.

    .. math:: U(t) = u + \mu t + \sigma W(t), \qquad \psi(u) = e^{-2 \mu u / \sigma^2}

    Args:
        drift: The mean gain mu in a year.
        sigma: The volatility.
        limit_of: The model that it approximates, which `diffusion_limit` sets. A cover then takes as much off the drift
            as it takes off that model's mean gain, and cuts the variance in the same proportion as that model's.

    Examples:
        >>> print(f"{rj.solve(rj.RuinProbability(rj.Diffusion(drift=0.5, sigma=1), u=1)).value:.4f}")
        0.3679

    References:
        Asmussen and Albrecher (2010), Ruin Probabilities.
    """

    gradients = Gradients(amounts=("drift", "sigma", "_numbers"))
    drift: Scalar
    sigma: Scalar
    # `limit_of` is held as bare numbers, so that no method takes its laws for claims that come.
    _numbers: list[Tensor]
    _structure: PyTreeDef = eqx.field(static=True)

    @property
    def has_separate_claims(self) -> bool:
        return False

    @property
    def features(self) -> Features:
        return frozenset({Has.DIFFUSION})

    def __init__(self, drift: Scalar, sigma: Scalar, *, limit_of: Model | None = None) -> None:
        self.drift, self.sigma = number("drift", drift), number("sigma", sigma, above=0)
        if limit_of is not None and Has.CLAIMS not in checked_levy_model("limit_of", limit_of).features:
            raise wrong("limit_of", limit_of, "must have claims")
        self._numbers, self._structure = jax.tree.flatten(limit_of)

    @property
    def limit_of(self) -> Model | None:
        return jax.tree.unflatten(self._structure, self._numbers)

    def parts(self) -> Parts:
        # No claim ever comes; the law only lends the solvers a length scale.
        length = self.sigma**2 / (absolute(self.drift) + 1e-3 * self.sigma)
        return Parts(self.drift, self.sigma, 0.0, Exponential(length))


class GammaProcess(Model):
    r"""Infinitely many claims, most of them tiny, whose sum has a gamma law. A treaty applies to each jump.

    .. math:: U(t) = u + c t + \sigma W(t) - S(t), \qquad S(t) \sim \text{Gamma}(\text{shape} \cdot t, \text{scale})

    Args:
        shape: That of a year's claims.
        scale: That of the claims over any time.
        premium: The income c in a year.
        sigma: The volatility of the Brownian noise.

    Examples:
        >>> print(f"{rj.solve(rj.RuinProbability(rj.GammaProcess(shape=1, scale=1, premium=2), u=0)).value:.4f}")
        0.5000

    References:
        Dufresne, Gerber and Shiu (1991), Risk theory with the gamma process.
    """

    gradients = Gradients(amounts=("scale", "premium", "_sigma"), chances=("shape",))
    stored_if_set: ClassVar[tuple[str, ...]] = ("sigma",)
    shape: Scalar
    scale: Scalar
    premium: Scalar
    _sigma: Scalar | None

    @property
    def has_separate_claims(self) -> bool:
        return False

    @property
    def features(self) -> Features:
        return (ANY_LAW - {Has.NO_MEAN}) | when(self._sigma is not None, Has.DIFFUSION)

    @property
    def sigma(self) -> Scalar:
        return 0.0 if self._sigma is None else self._sigma

    def __init__(self, shape: Scalar, scale: Scalar, premium: Scalar, sigma: Scalar = 0.0) -> None:
        self.shape, self.scale = number("shape", shape, above=0), number("scale", scale, above=0)
        self.premium = number("premium", premium, least=0)
        self._sigma = unless(number("sigma", sigma, least=0), 0)

    def parts(self) -> Parts:
        return Parts(self.premium, self._sigma, self.shape, GammaJumps(self.scale))


class Described(Protocol):
    described: ClassVar[str]


Terms = TypeVar("Terms", bound=Spec | None)


def checked_model(model: Model) -> Model:
    return instance("model", model, Model, "a model, such as CramerLundberg(...)")


def checked_levy_model(field: str, model: Model) -> Model:
    if not instance(field, model, Model, "a model, such as CramerLundberg(...)").is_levy or model.features & RETURNS:
        raise wrong(field, model, "must have Poisson arrivals, or be a diffusion or a gamma process")
    return model


def checked_cover(
    model: Model, cover: Terms, kinds: tuple[type[Described], ...] = (Cover,), field: str = "reinsurance"
) -> Terms:
    if cover is None:
        return cover
    instance(field, cover, kinds, " or ".join(kind.described for kind in kinds))
    has_claims = Has.CLAIMS in (model.limit_of or model).features
    if not has_claims and not cover.features & {Has.BANDS, Has.RULE, Has.MENU, Has.FEEDBACK}:
        raise wrong(field, cover, "the model has no claims to cede; for a Diffusion use diffusion_limit(model)")
    if Has.YEARLY_TERMS in cover.features and not model.has_separate_claims:
        raise wrong(field, cover, "has yearly terms, which need claims that come one by one")
    if Has.YEARLY_TERMS in cover.features:
        model.underwriting.check_years()
    if isinstance(cover, Cover) and not isinstance(cover, Treaty) and not has_tracers((model, cover)):
        cover.check_reach(model.largest_claim)
    if Has.CLAIM_REVIEW in cover.features and not model.has_separate_claims:
        raise wrong("review", "each_claim", "needs claims that come one by one; use 'continuous'")
    return cover
