"""dU = b(t, U) dt + s(t, U) dW between events, for any b and s.

Without noise a step is Dormand and Prince's pair of orders 5 and 4, whose polynomial gives the surplus at any time
within it. With noise it is Platen's explicit scheme of weak order 2.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ruinjax.core.tracing import chosen
from ruinjax.core.types import LaneFlags, Lanes, Real, Scalar, present
from ruinjax.methods.montecarlo.dynamics.bridge import root
from ruinjax.methods.montecarlo.dynamics.contracts import Contract, Pricing, Terms
from ruinjax.methods.montecarlo.dynamics.course import SHORTEST_STEP, Course, StepControl
from ruinjax.methods.montecarlo.dynamics.flows import NEVER, Flow, Noise
from ruinjax.methods.montecarlo.dynamics.path import Path
from ruinjax.methods.montecarlo.dynamics.stretch import Levels
from ruinjax.models.characteristics import Characteristics
from ruinjax.strategies.payouts import Payout

_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_QUARTIC = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)
# With noise, the coefficients are read out to these deviations. A move below this part of a mean claim is none.
_PROBES, _LEAST_MOVE = np.array([-3.0, -1, 1, 3])[:, None], 1e-6
# And at these parts of the way that the drift alone would take.
_ON_THE_WAY = np.array([0.25, 0.5, 0.75])[:, None]
_MOST_RETURN = 0.15
# The trapezoid rule follows a steady change of the speed, but a bend in it only if that is this much smaller.
_BEND_OF_A_GLIDE = 0.05
# A surplus of this many mean claims has gone to infinity, and stays there.
_INFINITE = 1e60


class Reading(NamedTuple):
    """The coefficients at a point. The speed is net of the dividends, which flow at the rate `outflow`."""

    speed: Lanes
    deviation: Lanes
    outflow: Lanes


Reader: TypeAlias = Callable[[Real, Lanes], Reading]
"""It takes the time from now, and the surplus."""
Motion: TypeAlias = Callable[[Real, Lanes], tuple[Lanes, Lanes]]
"""From the time and the surplus to the income and the variance."""


def _weighted(weights: Sequence[float], values: Sequence[Lanes]) -> Lanes:
    return functools.reduce(jnp.add, (weight * value for weight, value in zip(weights, values, strict=False) if weight))


class Quartic(NamedTuple):
    """A change, as a polynomial in the part of a step that has passed."""

    first: Lanes
    second: Real
    third: Real
    fourth: Real

    @classmethod
    def through(cls, speeds: Sequence[Lanes], span: Lanes, holds: LaneFlags) -> "Quartic":
        """From the speeds at the stages. Where they cannot be trusted it is Euler's straight line."""
        start, end = span * speeds[0], span * speeds[-1]
        whole, fourth = span * _weighted(_STAGES[-1], speeds), span * _weighted(_QUARTIC, speeds)
        second, third = 3 * whole - 2 * start - end + fourth, start + end - 2 * whole - 2 * fourth
        return cls(start, *chosen(holds, (second, third, fourth), (0.0, 0.0, 0.0)))

    def at(self, part: Real) -> Lanes:
        return part * (self.first + part * (self.second + part * (self.third + part * self.fourth)))

    def part_for(self, change: Lanes) -> Lanes:
        """For a change that it makes within the step, by Newton's method from the chord."""
        whole = self.at(1.0)
        part = change / jnp.where(whole == 0, 1, whole)
        for _ in range(2):
            speed = self.first + part * (2 * self.second + part * (3 * self.third + part * 4 * self.fourth))
            part = jnp.clip(part - (self.at(part) - change) / jnp.where(speed == 0, 1, speed), 0, 1)
        return part


class Curve(Flow):
    """The motion of each lane over `length`. It gets to the level ahead at `passage`."""

    length: Lanes
    surplus: Quartic
    paid: Quartic
    passage: Lanes

    def drifted(self, surplus: Lanes, premium: Real, span: Lanes, ceiling: Real | None) -> Lanes:
        return surplus + self.surplus.at(span / self.length)

    def time_to(self, surplus: Lanes, premium: Real, level: Real) -> Lanes:
        return self.passage

    def dividends(self, outflow: Real, span: Lanes, end: Lanes) -> Lanes:
        return self.paid.at(span / self.length)


class Shaken(Flow):
    """The noisy motion of each lane. `sigma` is the largest deviation near."""

    here: Reading
    read: Reader
    interest: Lanes
    """The derivative of the speed in the surplus."""
    barred_from: Lanes | None = None
    """A surplus from here up cannot pass zero, where it would have no noise and no downward drift."""

    def _above_zero(self, surplus: Lanes, point: Lanes) -> Lanes:
        return point if self.barred_from is None else jnp.where((surplus >= self.barred_from) & (point < 0), 0, point)

    def lowest(self, surplus: Lanes, end: Lanes, variance: Lanes, noise: Noise) -> Lanes:
        return self._above_zero(surplus, super().lowest(surplus, end, variance, noise))

    def return_over(self, span: Lanes) -> Lanes:
        return jnp.clip(self.interest * span, -_MOST_RETURN, _MOST_RETURN)

    def diffused(
        self, surplus: Lanes, premium: Real, span: Lanes, ceiling: Real | None, noise: Noise
    ) -> tuple[Lanes, Lanes]:
        middle, shake = surplus + premium * span, self.here.deviation * root(span)
        euler = self.read(span, middle + shake * noise.normal)
        above, below = (self.read(span, middle + side * shake).deviation for side in (1, -1))
        deviation = (above + below + 2 * self.here.deviation) / 4
        bend = (above - below) * (noise.normal**2 - 1) / 4
        end = surplus + (premium + euler.speed) * span / 2 + (deviation * noise.normal + bend) * root(span)
        return self._above_zero(surplus, end), ((self.here.deviation + euler.deviation) / 2) ** 2 * span

    def dividends(self, outflow: Real, span: Lanes, end: Lanes) -> Lanes:
        return (outflow + self.read(span, end).outflow) * span / 2


class Coefficients(eqx.Module):
    """The `characteristics` hold under a cover whose terms have this `premium`; other terms add the difference."""

    tolerance: ClassVar[float] = 1e-6
    """Without noise, a step's error in the surplus is at most this part of a mean claim."""
    tolerance_power: ClassVar[int] = 4
    """The power of the coarseness by which a second run widens that."""
    most_change: ClassVar[float] = 0.15
    """With noise, the change of the coefficients out to the probes moves a step by at most this part of its size."""
    shortest_step: ClassVar[float] = SHORTEST_STEP
    step_cost: ClassVar[int] = 1
    """What one of its steps counts against the default number of steps."""
    characteristics: Characteristics
    premium: Scalar
    scale: Scalar
    pricing: Pricing | None
    """For terms that change along a path, if the rate of claims does too."""
    uses_time: bool = eqx.field(static=True)

    def _income(self, time: Real, surplus: Lanes, terms: Terms) -> Lanes:
        income = self.characteristics.drift(time, surplus, 0) + (terms.premium - self.premium)
        if terms.by_rate is None:
            return income
        rate = self.characteristics.intensity(time, surplus, 0)
        return income + (terms.by_rate.at(present(self.pricing).gross.rate) - terms.by_rate.at(rate))

    def _motion(self, path: Path, contract: Contract, levels: Levels) -> Motion:
        """The terms hold for the whole step."""
        terms = contract.in_force(path.terms, path.surplus)
        if self.pricing is not None:
            terms = terms._replace(by_rate=self.pricing.cost_by_rate(terms))
        return lambda time, at: (self._income(time, at, terms), self.characteristics.variance(time, at, 0))

    def _reader(self, path: Path, contract: Contract, payout: Payout | None, levels: Levels) -> Reader:
        """Past an edge of the payout's room the dividends go on as within it, since the step ends there."""
        inset = 1e-12 * lax.stop_gradient(self.scale + jnp.abs(path.surplus))
        low = -math.inf if levels.floor is None else levels.floor + inset
        high = math.inf if levels.ceiling is None else levels.ceiling - inset
        motion = self._motion(path, contract, levels)

        def read(later: Real, surplus: Lanes) -> Reading:
            income, variance = motion(path.time + later, surplus)
            deviation = root(variance)
            outflow = None if payout is None else payout.rate_at(jnp.clip(surplus, low, high), income)
            if outflow is None:
                return Reading(income, deviation, jnp.zeros_like(income))
            return Reading(income - outflow, deviation, jnp.broadcast_to(outflow, income.shape))

        return read

    def course(
        self,
        path: Path,
        room: Lanes,
        contract: Contract,
        payout: Payout | None,
        levels: Levels,
        control: StepControl,
        is_noisy: bool,
    ) -> Course:
        # A path that has ended may lie where the coefficients are NaN.
        path = path._replace(surplus=jnp.where(room > 0, path.surplus, lax.stop_gradient(self.scale)))
        read, size = self._reader(path, contract, payout, levels), lax.stop_gradient(self.scale + jnp.abs(path.surplus))
        # Beside a pole, the shortest step must still be short.
        fastest = jnp.where(size < _INFINITE * self.scale, size * (0.25 / control.shortest), 0)
        here = _tamed(read(0.0, path.surplus), Reading(*jnp.zeros(3)), fastest)
        span = control.look_ahead(path, room, here.speed, here.deviation if is_noisy else None)
        if not is_noisy:
            return self._curve(read, here, path.surplus, span, levels, control).within(room)

        def tamed(later: Real, surplus: Lanes) -> Reading:
            return _tamed(read(later, surplus), here, fastest)

        flow, error = self._shaken(tamed, here, path.surplus, span, levels, control)
        return Course(flow, here.speed, here.outflow, room, span, error)

    def _shaken(
        self, read: Reader, here: Reading, surplus: Lanes, span: Lanes, levels: Levels, control: StepControl
    ) -> tuple[Shaken, Lanes]:
        shake, glide = here.deviation * jnp.sqrt(span), here.speed * span
        near = read(span, surplus + glide + shake * _PROBES)
        change = jnp.abs(near.speed - here.speed).max(0) * span
        change += jnp.abs(near.deviation - here.deviation).max(0) * jnp.sqrt(span)
        # Where the drift outruns the noise, a jump of the speed may lie on the way to the probes.
        steady = here.speed + _ON_THE_WAY * ((near.speed[1] + near.speed[2]) / 2 - here.speed)
        bend = jnp.abs(read(span * _ON_THE_WAY, surplus + glide * _ON_THE_WAY).speed - steady).max(0) * span
        part, least = self.most_change * control.limits.coarseness, _LEAST_MOVE * self.scale
        error = jnp.maximum(
            change / (part * (shake + jnp.abs(glide)) + least),
            bend / (part * (shake + _BEND_OF_A_GLIDE * jnp.abs(glide)) + least),
        )
        interest = (near.speed[2] - near.speed[1]) / (2 * shake + least)
        largest = jnp.maximum(near.deviation.max(0), here.deviation) + 1e-100
        return Shaken(largest, here, read, interest), error**2

    def _error_in_speed(self, speeds: Sequence[Lanes]) -> Lanes:
        """Of a step's mean speed, from those at its stages."""
        return jnp.abs(_weighted(_ERROR, speeds))

    def _curve(
        self, read: Reader, here: Reading, surplus: Lanes, span: Lanes, levels: Levels, control: StepControl
    ) -> Course:
        # A surplus stays on a barrier that it starts on.
        bottom, top = levels.ends
        low = None if levels.injects is False else jnp.where((surplus == bottom) & levels.injects, bottom, -NEVER)
        high = None if levels.ceiling is None else jnp.where(surplus == top, top, NEVER)
        stages = [here]
        for weights in _STAGES:
            change = span * _weighted(weights, [stage.speed for stage in stages])
            stages.append(read(sum(weights) * span, jnp.clip(surplus + change, low, high)))
        speeds, _, outflows = zip(*stages, strict=True)
        error = self._error_in_speed(speeds) + jnp.abs(_weighted(_ERROR, outflows))

        def turns_back(later: Real, speed: Lanes) -> LaneFlags:
            """Whether the surplus is driven to this point from both sides."""
            return speed * read(later, jnp.clip(surplus + speed * control.shortest, low, high)).speed < 0

        is_held = stays_held = turns_back(0.0, here.speed) | (jnp.abs(surplus) > _INFINITE * self.scale)
        if self.uses_time:
            # A surplus that turns within a step could pass a level unseen.
            highest, lowest = functools.reduce(jnp.maximum, speeds), functools.reduce(jnp.minimum, speeds)
            error = jnp.maximum(error, jnp.minimum(highest, -lowest))
            stays_held &= turns_back(span, read(span, surplus).speed) | (jnp.abs(surplus) > _INFINITE * self.scale)
        allowed = (
            self.tolerance * control.limits.coarseness**self.tolerance_power * (self.scale + 0.01 * jnp.abs(surplus))
        )
        error = jnp.where(is_held | jnp.isnan(error), jnp.where(stays_held, 0, math.inf), error * span / allowed)
        speed, holds = jnp.where(is_held, 0, here.speed), (error <= 1) & ~is_held
        moved, paid = Quartic.through((speed, *speeds[1:]), span, holds), Quartic.through(outflows, span, holds)

        whole = moved.at(1.0)
        speed = jnp.where(speed == 0, whole / span, speed)
        distance = jnp.where(speed > 0, top, bottom) - surplus
        passes = (jnp.abs(distance) <= jnp.abs(whole)) & (whole * speed > 0)
        distance = jnp.where(passes, distance, 0)
        part = moved.part_for(distance)
        error = jnp.maximum(error, jnp.abs(moved.at(part) - distance) / allowed)
        curve = Curve(None, span, moved, paid, jnp.where(passes, part * span, NEVER))
        # A step that gets to a barrier ends just after, and the next one starts on it.
        reach = jnp.where(distance != 0, lax.stop_gradient(curve.passage) + control.shortest, math.inf)
        return Course(curve, speed, here.outflow, reach, span, error)


def _tamed(reading: Reading, otherwise: Reading, fastest: Lanes) -> Reading:
    """Finite, and with other values in place of NaN."""
    speed, deviation, outflow = (
        jnp.where(jnp.isnan(own), other, own) for own, other in zip(reading, otherwise, strict=True)
    )
    return Reading(jnp.clip(speed, -fastest, fastest), jnp.minimum(deviation, NEVER), outflow)
