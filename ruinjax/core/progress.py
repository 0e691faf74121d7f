"""A progress bar that appears only on a terminal, and only once a job has proved long."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_PATIENCE_SECONDS = 1.5
_LONG_SECONDS = 30
_is_active = threading.Lock()
_bars: list[object] = []
# Only the outermost job shows a bar.
_showing = contextvars.ContextVar("showing", default=False)


@contextlib.contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the amount done so far."""
    if _showing.get():
        yield lambda _: None
        return
    began = time.monotonic()
    bars: list[tuple[Progress, TaskID]] = []
    with contextlib.ExitStack() as stack:
        stack.callback(_showing.reset, _showing.set(True))

        def report(done: int) -> None:
            if time.monotonic() - began < _PATIENCE_SECONDS or not sys.stderr.isatty():
                return
            if not bars:
                from rich.console import Console
                from rich.progress import MofNCompleteColumn, Progress

                columns = (*Progress.get_default_columns(), MofNCompleteColumn())
                bar = stack.enter_context(Progress(*columns, console=Console(stderr=True), transient=True))
                _bars.append(bar)
                stack.callback(_bars.remove, bar)
                bars.append((bar, bar.add_task(label, total=total)))
            bars[0][0].update(bars[0][1], completed=done)

        yield report


def announce(label: str, seconds: float) -> None:
    """Says, even where there is no terminal, that a long job is about to start."""
    if seconds > _LONG_SECONDS:
        amount, unit = (
            (seconds / 3600, "hours")
            if seconds > 7200
            else (seconds / 60, "minutes")
            if seconds > 120
            else (seconds, "seconds")
        )
        print(f"ruinjax: {label} will take up to about {amount:,.0f} {unit}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def activity(label: str) -> Iterator[None]:
    """For work that cannot be counted, such as compiling: a line with the time so far, until a bar takes over."""
    if not sys.stderr.isatty() or _is_active.locked():
        yield
        return
    began, is_done = time.monotonic(), threading.Event()

    def tick() -> None:
        width = 0
        while not is_done.wait(0.25):
            if (waited := time.monotonic() - began) > _PATIENCE_SECONDS and not _bars:
                width = sys.stderr.write(f"{label}: {waited:.0f} s\r")
                sys.stderr.flush()
        sys.stderr.write(" " * width + "\r" * bool(width))

    with _is_active:
        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            is_done.set()
            clock.join()
