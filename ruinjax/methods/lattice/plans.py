"""From a problem to the first plan: its options, its control and the size of its lattice."""

from typing import Protocol, cast

import jax
import numpy as np

from ruinjax.claims.law import laws_in
from ruinjax.core.features import BY_YEAR, TRENDS, Has
from ruinjax.core.spec import known_true, swapped
from ruinjax.core.tracing import has_tracers, on_host, stacked, stop_gradient
from ruinjax.core.types import Scalar, Tensor, Vector, present
from ruinjax.covers.prices import Price
from ruinjax.covers.treaty import Treaty
from ruinjax.methods import safety
from ruinjax.methods.claims_on_grid.atoms import has_only_atoms
from ruinjax.methods.lattice.books import BookOptions
from ruinjax.methods.lattice.diffusion import LevyWithDiffusion
from ruinjax.methods.lattice.evaluation import Plan, extent_of
from ruinjax.methods.lattice.levy import LevyAtDates, LevyInContinuousTime, LevyOptions, likely_reach
from ruinjax.methods.lattice.options import Options
from ruinjax.methods.lattice.periods import Asked, checks_in_a_period, period_count, review_period
from ruinjax.methods.lattice.replanning import NEGLIGIBLE, after_a_pilot, narrowed_to, resized
from ruinjax.methods.lattice.strategies import Following, Interpolating
from ruinjax.methods.yearly.points import Workspace
from ruinjax.methods.yearly.pricing import net_premium
from ruinjax.models.approximations import as_gamma_processes
from ruinjax.models.book import Book
from ruinjax.models.net import NetProcess
from ruinjax.problems.control import MaximalDividends

# With more claims than this in a period, its loss has atoms only if each claim can be one.
_MANY_CLAIMS = 50
# Over more periods, most of what the surplus can reach is usually safe, and the lattice starts without that part.
_FEW_PERIODS = 4


class Settings(Protocol):
    """The settings of the `Bellman` method."""

    tolerance: float
    truncation: Scalar
    approximation: str
    steps: int | None

    @property
    def name(self) -> str: ...


def _has_atoms(problem: Asked, length: Scalar) -> bool:
    if problem.features & (BY_YEAR | {Has.MENU}):
        return True
    _, sigma, rate, law = problem.model.parts()
    has_few = bool(len(law.breaks())) or not known_true(rate * length > _MANY_CLAIMS)
    # Noise may be too faint to hide the atoms of the claims.
    can_jump = sigma is None or bool(len(law.breaks())) or Has.RETENTION in problem.features
    return can_jump and problem.model.has_separate_claims and has_few


def _has_only_atoms(problem: Asked) -> bool:
    """A long list of claims counts as smooth for a derivative, but its sums still tie."""
    if problem.check_period is None or problem.features & {Has.DIFFUSION, Has.INFLATION, Has.BARRIER}:
        return False
    laws = laws_in(problem.model)
    return bool(laws) and all(law.is_discrete or (not has_tracers(law) and has_only_atoms(law)) for law in laws)


def as_one_kind(nets: NetProcess) -> NetProcess:
    return jax.tree.map(lambda leaf: leaf[None], nets)


def levy_options(
    method: Settings, problem: Asked, nets: NetProcess, kinds: Vector | None = None, length: Scalar | None = None
) -> LevyOptions:
    """For a batch of treaties; or with `kinds` of period and their `length`, for a batch of those."""
    floors, is_exact = None, method.approximation == "exact"
    if not is_exact:
        nets, shifts = as_gamma_processes(nets)
        floors = -shifts * (shifts < 0) if method.approximation == "distribution" else None
    nets, floors = jax.tree.map(lambda leaf: leaf[None] if kinds is None else leaf[:, None], (nets, floors))
    checks = checks_in_a_period(problem)
    length = review_period(problem) / checks if length is None else length
    kinds = np.zeros(period_count(problem), int) if kinds is None else kinds
    continuous = LevyInContinuousTime if nets.sigma is None else LevyWithDiffusion
    kind = continuous if problem.check_period is None else LevyAtDates
    has_atoms, is_discrete = _has_atoms(problem, length), _has_only_atoms(problem)
    return kind(length, kinds, checks, is_exact and has_atoms, is_exact and is_discrete, nets, floors)


def book_options(
    problem: Asked, books: list[Book], is_net: bool = False, needs_net_profit: bool = False
) -> BookOptions:
    """A plain call prices them at once."""
    periods, has_trends = period_count(problem), bool(problem.features & TRENDS)
    work, length = None if Has.TRACED in problem.features else Workspace(), problem.checked_every
    shared = length, np.arange(periods) * has_trends, 1, _has_atoms(problem, length), _has_only_atoms(problem)
    options = BookOptions(*shared, tuple(books), periods if has_trends else 1, work, is_net, needs_net_profit)
    options = swapped(options, is_stationary=isinstance(problem, MaximalDividends) and problem.finite_horizon is None)
    return options if work is None else options.priced()


def refuse_dear_options(options: BookOptions, names: list[str] | list[None]) -> None:
    for year, k in () if options.terms is None else np.argwhere(options.margins < 0):
        net_premium(options.books[k], dict(enumerate(present(options.terms).prices[year, k])), year, names[k])


def as_covers(shares: Tensor, retentions: Tensor, price: Price) -> dict[str, Treaty]:
    """A table of treaties, by name."""
    found = [Treaty(share, retention, price=price) for share, retention in zip(shares, retentions, strict=True)]
    names = [f"treaty {k}" if has_tracers(one) else str(one) for k, one in enumerate(found)]
    return {name + f" ({k})" * (names.count(name) > 1): found[k] for k, name in enumerate(names)}


def _error_model(problem: Asked, options: Options, strategy: Following | None) -> safety.ErrorModel:
    nets = options.nets if isinstance(options, LevyOptions) else None
    if nets is not None and problem.check_period is None:
        # Between checks, atoms send kinks across the nodes.
        law = jax.tree.map(lambda leaf: leaf[0, 0], nets.law)
        if len(law.breaks()) or (nets.cap is not None and nets.sigma is not None):
            return safety.JUMPING
    if Has.SOLVENCY in problem.features or (isinstance(strategy, Interpolating) and strategy.may_jump):
        return safety.JUMPING
    is_kinked = nets is None or strategy is not None or (options.has_atoms and problem.check_period is not None)
    return safety.KINKED if is_kinked else safety.SMOOTH


def first_plan(
    method: Settings,
    problem: Asked,
    options: Options,
    strategy: Following | None = None,
    nets: NetProcess | None = None,
    **choices: object,
) -> Plan:
    """The surplus gains no more than `nets` let it, which by default are the options' own."""
    truncation = method.truncation if has_tracers(method.truncation) or method.truncation else None
    plan = Plan(options, strategy, method.tolerance, truncation, _error_model(problem, options, strategy))
    plan, nets = swapped(plan, is_fixed=method.steps is not None, **choices), getattr(options, "nets", nets)
    size = method.steps or options.sizes(is_hidden=Has.TRACED in problem.features)[0]
    may_narrow = plan.periods > _FEW_PERIODS and Has.TRACED not in problem.features
    if nets is None:
        # Round amounts may make the whole lattice exact, and a pilot of a choice between covers would cost too much.
        needs_pilot = may_narrow and strategy is None and not (plan.is_optimum or options.is_discrete)
        plan = resized(plan, plan.highest, size)
        return after_a_pilot(plan, problem) if needs_pilot else plan
    start, time = stop_gradient(problem.u.max()), options.length * options.checks * plan.periods
    reach = on_host(likely_reach(nets, time, NEGLIGIBLE * method.tolerance / plan.periods, plan.is_optimum))
    plan = swapped(plan, highest=start + reach.gain)
    plan = resized(plan, extent_of(plan, problem) if isinstance(options, LevyOptions) else plan.highest, size)
    if plan.is_relative or not may_narrow:
        return plan
    return narrowed_to(plan, max(reach.loss, start), plan.highest) or plan


def highest_surplus(problem: Asked) -> Scalar:
    """If no claim ever came."""
    book, time = Book.of(problem.model, None), period_count(problem) * review_period(problem)
    income = stacked(0.0, book.premium_in(0), book.premium_in(time)).max() * time
    noise = 0.0 if book.sigma is None else safety.UNREACHED_DEVIATIONS * book.sigma * time**0.5
    return cast(Scalar, stop_gradient(problem.u.max() + income + noise))
