"""The one simulation loop: lanes, blocks, threads, devices, moments and progress."""

import abc
import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ruinjax.devices import core_count, local_devices
from ruinjax.numerics.random import Source, advance, path_states
from ruinjax.progress import progress_bar
from ruinjax.tracing import Real

_PATHS_PER_LANE = 128
_LEAST_BLOCKS = 8
_BLOCKS_PER_PROCESS = 8


class Walker(eqx.Module):
    """One estimator. States are pytrees whose last axis is the lane; steps past a path's end must leave its score."""

    @property
    def stride(self) -> int:
        """How many steps are drawn at once, between looks at which paths have ended."""
        return 16

    @abc.abstractmethod
    def start(self, source: Source) -> Any: ...

    @abc.abstractmethod
    def draw(self, source: Source) -> Any:
        """The variates of `stride` steps."""

    @abc.abstractmethod
    def step(self, state: Any, draws: Any) -> Any: ...

    def settle(self, state: Any) -> Any:
        """Work that is too rare or too slow for every step, done once in each stride."""
        return state

    @abc.abstractmethod
    def finished(self, state: Any) -> Real: ...

    @abc.abstractmethod
    def score(self, state: Any) -> Real:
        """What a finished path adds to each estimate, with shape (estimates, lanes)."""


class Tally(NamedTuple):
    paths: Real
    unfinished: Real
    steps: Real
    total: Real
    squares: Real
    hits: Real

    @property
    def mean(self) -> Real:
        return self.total / self.paths

    @property
    def standard_error(self) -> Real:
        return np.sqrt(np.maximum(self.squares / self.paths - self.mean**2, 0) / max(self.paths - 1, 1))


def run_block(walker: Walker, seed: Real, first: Real, last: Real, max_steps: Real, lanes: int, double: bool) -> Tally:
    """Paths `first` up to `last`. A lane takes its next path as soon as one ends, so short paths cost little."""

    def fresh(path: Real) -> tuple[Any, Real, Real]:
        source = Source(path_states(seed, path), 1, double)
        state = jax.tree.map(lambda leaf: leaf + jnp.zeros(lanes, leaf.dtype), walker.start(source))
        return state, source.states + advance(source.words_used), jnp.zeros(lanes, int)

    def stride(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        path, (state, position, age), tally = carry
        source = Source(position, walker.stride, double)
        # The barrier keeps XLA from recomputing the variates inside each of their consumers.
        draws = lax.optimization_barrier(walker.draw(source))
        state = walker.settle(lax.scan(lambda now, drawn: (walker.step(now, drawn), None), state, draws)[0])
        age += walker.stride
        finished = walker.finished(state)
        ended = (finished | (age >= max_steps)) & (path < last)
        score = jnp.where(ended & finished, walker.score(state), 0)
        added = Tally(ended, ended & ~finished, jnp.where(ended, age, 0), score, score**2, score != 0)
        path = jnp.where(ended, path + lanes, path)
        walking = (state, position + advance(source.words_used), age)
        walking = jax.tree.map(lambda new, old: jnp.where(ended, new, old), fresh(path), walking)
        return path, walking, jax.tree.map(jnp.add, tally, added)

    path = first + jnp.arange(lanes)
    walking = fresh(path)
    counts, sums = jnp.zeros(lanes), jnp.zeros(jax.eval_shape(walker.score, walking[0]).shape)
    empty = Tally(counts, counts, counts, sums, sums, sums)
    tally = lax.while_loop(lambda carry: jnp.any(carry[0] < last), stride, (path, walking, empty))[2]
    return jax.tree.map(lambda leaf: leaf.sum(-1), tally)


def run_batch(
    walkers: Walker, seeds: Real, first: Real, last: Real, max_steps: Real, lanes: int, double: bool
) -> Tally:
    """`run_block` for walkers of one shape, stacked on a first axis, each with its seed."""
    return jax.vmap(lambda walker, seed: run_block(walker, seed, first, last, max_steps, lanes, double))(walkers, seeds)


@functools.cache
def compiled_block(platform: str, batched: bool) -> Callable[..., Tally]:
    options = {"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else None
    return jax.jit(run_batch if batched else run_block, static_argnames=("lanes", "double"), compiler_options=options)


def _blocks(paths: int, lanes: int, open_ended: bool) -> Iterator[tuple[int, int]]:
    """Ranges of paths. They depend on the request alone, so the sums are the same on any number of devices."""
    per_lane = min(-(-paths // (lanes * _LEAST_BLOCKS)), _PATHS_PER_LANE)
    first = 0
    for count in itertools.count():
        last = min(first + lanes * (min(per_lane, 4 << min(count // 2, 8)) if open_ended else per_lane), paths)
        yield first, last
        if (first := last) == paths:
            return


def simulate_until(
    walker: Walker, paths: int, enough: Callable[[Tally], bool] | None, seed: Real, max_steps: int, double: bool
) -> Tally:
    """The tally of `paths` paths, or of the first whole blocks that are `enough`. A list of seeds means a batch."""
    devices = local_devices()
    on_cpu = devices[0].platform == "cpu"
    lanes, kernel = 512 if on_cpu else 65536, compiled_block(devices[0].platform, np.ndim(seed) > 0)
    workers = max(core_count(), len(devices)) if on_cpu else len(devices)
    copies = [jax.device_put(jax.tree.map(np.asarray, walker), device) for device in devices]

    def block(number: int, first: int, last: int) -> Tally:
        with jax.enable_x64(True):
            tally = kernel(
                copies[number % len(copies)],
                np.asarray(seed, np.uint64),
                first,
                last,
                max_steps,
                lanes=lanes,
                double=double,
            )
            return jax.tree.map(np.asarray, tally)

    # An empty block compiles the kernel once, before the threads race to.
    total = block(0, 0, 0)
    ranges = enumerate(_blocks(paths, lanes, enough is not None))
    with ThreadPoolExecutor(workers) as pool, progress_bar("simulating", None if enough else paths) as report:
        try:
            spread = _in_order if jax.process_count() == 1 else _across_processes
            for tally in spread(lambda number, ends: pool.submit(block, number, *ends), ranges, workers):
                total = Tally(*map(np.add, total, tally))
                report(int(np.max(total.paths)))
                if enough is not None and enough(total):
                    break
        finally:
            pool.shutdown(cancel_futures=True)
    return total


def _in_order(submit: Callable[..., Future[Tally]], ranges: Iterator[Any], workers: int) -> Iterator[Tally]:
    waiting: deque[Future[Tally]] = deque()
    while True:
        waiting.extend(itertools.starmap(submit, itertools.islice(ranges, workers + 1 - len(waiting))))
        if not waiting:
            return
        yield waiting.popleft().result()


def _across_processes(submit: Callable[..., Future[Tally]], ranges: Iterator[Any], workers: int) -> Iterator[Tally]:
    """Under `jax.distributed`, each process runs its share of a round of blocks, and then all see the whole round."""
    from jax.experimental.multihost_utils import process_allgather

    share, first = _BLOCKS_PER_PROCESS, _BLOCKS_PER_PROCESS * jax.process_index()
    while ends := [pair for _, pair in itertools.islice(ranges, share * jax.process_count())]:
        own = enumerate((ends + [(0, 0)] * (first + share))[first : first + share])
        tallies = list(_in_order(submit, own, workers))
        gathered = process_allgather(jax.tree.map(lambda *parts: np.array(parts), *tallies), tiled=True)
        yield from (Tally(*(part[block] for part in gathered)) for block in range(len(ends)))
