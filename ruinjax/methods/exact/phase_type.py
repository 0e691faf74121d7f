"""Matrix-exponential answers for phase-type claims, with or without diffusion. Each returns a value and its error."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.scipy.special import gammaincc

from ruinjax.core.types import Matrix, Scalar, Tensor, Vector, present
from ruinjax.methods.barrier import barrier_answer, barrier_points
from ruinjax.models.net import NetProcess
from ruinjax.numerics.linear import matrix_exponential, solve_linear
from ruinjax.numerics.roots import positive_root
from ruinjax.numerics.special import propagate
from ruinjax.problems.dividends import BarrierProblem
from ruinjax.problems.endings import RuinPenalty
from ruinjax.problems.ruin import RuinProbability

Phases = tuple[Vector, Matrix]


def ultimate_ruin(net: NetProcess, phases: Phases, u: Tensor) -> tuple[Tensor, Tensor]:
    """The all-time maximum of the loss is itself of phase type: a chain of ladder heights."""
    start, generator = phases
    premium = jnp.where(net.profitable & (net.premium > 0), net.premium, net.outflow + net.scale)
    ladder, exits = net.rate / premium * solve_linear(-generator.T, start), -generator.sum(1)

    def tail(first: Vector, rates: Matrix) -> Tensor:
        value = propagate(first, rates, u).sum(-1)
        return jnp.array([value, 4e-15 * value * (len(first) + u * jnp.max(-jnp.diag(rates)))])

    answer = tail(ladder, generator + exits[:, None] * ladder)
    if net.sigma is not None:
        # One more phase, for the Brownian record that comes first and after each ladder height.
        record = 2 * premium / jnp.where(net.sigma > 0, net.sigma, 1) ** 2
        rates = block_diag(-record[None, None], generator).at[0, 1:].set(record * ladder).at[1:, 0].set(exits)
        answer = jnp.where(net.sigma > 0, tail(jnp.eye(len(rates))[0], rates), answer)
    return answer[0], answer[1]


def under_barrier(problem: BarrierProblem, net: NetProcess, phases: Phases) -> tuple[Tensor, Tensor]:
    """The scale function solves a linear system in its integral, itself, its convolutions with the phases and W'."""
    start, generator = phases
    points, discount = barrier_points(problem)
    # In units of a typical claim, so that the entries are comparable whatever the currency.
    points, generator, premium = points / net.scale, generator * net.scale, net.premium / net.scale
    count = len(start)
    plain = block_diag(jnp.array([[0.0, 1], [0, 0]]), generator).at[2:, 1].set(-generator.sum(1))
    balance = jnp.concatenate([jnp.array([0, net.rate + discount]), -net.rate * start])

    def solved(system: Matrix, first: int, unit: Scalar) -> Tensor:
        states = jax.vmap(lambda x: matrix_exponential(system * x)[:, first])(points)
        slope, size = states @ system[1], jnp.abs(states[-1]) @ jnp.abs(system[1])
        value = barrier_answer(
            problem, net, states[:, 1], slope / net.scale, states[:, 0] * net.scale, unit * net.scale
        )
        lost = (1 + jnp.abs(system).sum(1).max() * points[-1]) + (size + jnp.abs(states[-1, 1])) / jnp.abs(slope[-1])
        return jnp.array([value, 2e-14 * lost * jnp.abs(value)])

    income = jnp.where(premium > 0, premium, 1)
    answer = solved(plain.at[1].set(balance / income), 1, income)
    if net.sigma is not None:
        diffusion = (jnp.where(net.sigma > 0, net.sigma, 1) / net.scale) ** 2 / 2
        system = jnp.pad(plain, (0, 1)).at[1, -1].set(1).at[-1].set(jnp.append(balance, -premium) / diffusion)
        answer = jnp.where(net.sigma > 0, solved(system, count + 2, diffusion), answer)
    return answer[0], answer[1]


def penalty(problem: RuinPenalty, net: NetProcess, phases: Phases) -> tuple[Vector, Vector]:
    """The discounted ladder heights are of phase type too, and the deficit is what is left of the last one."""
    start, generator = phases
    count, diffusion = len(start), 0.0 if net.sigma is None else net.sigma**2 / 2
    premium = jnp.maximum(net.premium, 1e-14 * net.outflow) if net.sigma is None else net.premium

    def entries(root: Scalar) -> Tensor:
        return net.rate * solve_linear(root * jnp.eye(count) - generator.T, start)

    is_plain = (problem.discount == 0) & (net.drift >= 0)
    discount = jnp.where(is_plain, premium / net.scale + 1e-30, problem.discount)
    root = positive_root(lambda r: diffusion * r + premium - entries(r).sum() - discount / r, 1 / net.scale)
    root, exits = jnp.where(is_plain, 0, root), -generator.sum(1)
    owed = jnp.ones(count) if problem.form.name == "one" else solve_linear(-generator, jnp.ones(count))

    def mean(first: Vector, rates: Matrix, owed: Vector) -> Array:
        value = propagate(first, rates, problem.u) @ owed
        return jnp.array([value, 2e-14 * value * (len(first) + problem.u * jnp.max(-jnp.diag(rates)))])

    ladder = entries(root) / jnp.where(premium > 0, premium, 1)
    answer = mean(ladder, generator + exits[:, None] * ladder, owed)
    if net.sigma is not None:
        diffusion = jnp.where(diffusion > 0, diffusion, 1)
        rates = block_diag(-(premium / diffusion + root)[None, None], generator)
        rates = rates.at[0, 1:].set(entries(root) / diffusion).at[1:, 0].set(exits)
        answer = jnp.where(
            net.sigma > 0, mean(jnp.eye(count + 1)[0], rates, jnp.append(problem.form.name == "one", owed)), answer
        )
    return answer[0], answer[1]


def with_interest(problem: RuinProbability, net: NetProcess, phases: Phases) -> tuple[Vector, Vector]:
    """Segerdahl's (1942) ratio of incomplete gamma functions, for exponential claims."""
    shape, start = net.rate / present(net.interest), net.premium / (present(net.interest) * net.scale)
    # Far beyond this the functions underflow, and take ever longer to say so.
    is_usable = (shape < 1e7) & (start < 1e8) & (net.outflow > 0)
    shape, start = jnp.where(is_usable, shape, 1), jnp.where(is_usable, start, 1)
    end, whole = start + problem.u / net.scale, gammaincc(shape + 1, start)
    value = gammaincc(shape, end) / whole * (net.outflow > 0)
    error = 1e-14 * value * (4 + end + shape * jnp.log1p(end))
    return value, jnp.where((is_usable & (whole > 1e-250)) | (net.outflow == 0), error, jnp.inf)
