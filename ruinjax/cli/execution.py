"""What surrounds every command: the device, the cache, the outputs and the exit code."""

import contextlib
import json
import os
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import typer

from ruinjax import __version__
from ruinjax.core.errors import InputError, wrong

BAD_INPUT, SHORT, FAULT = 2, 3, 4


class Delivery(NamedTuple):
    as_json: bool
    output: Path | None
    report: Path | None
    device: str | None


class Outcome(NamedTuple):
    """`shown` are the things to plot; the first is also the table for CSV."""

    text: str
    verdict: str
    answer: dict[str, Any]
    shown: Sequence[Any] = ()
    exit_code: int = 0
    seed: Any = None


def execute(command: str, path: Path | None, delivery: Delivery, **options: Any) -> None:
    try:
        _keep_compiled_kernels()
        from ruinjax.cli import commands
        from ruinjax.core.devices import use_device
        from ruinjax.study.files import read_study

        study = None if path is None or command == "fit" else read_study(path)
        _check_outputs(
            delivery, [path, options.get("against"), options.get("study"), *(study.sources if study else ())]
        )
        with use_device(delivery.device) if delivery.device else contextlib.nullcontext():
            outcome = getattr(commands, command)(study or path, **options)
            _deliver(outcome, delivery, study, path)
    except InputError as error:
        where = "" if path is None or str(error).startswith(f"{path}:") else f"{path}: "
        typer.echo(_printable(f"ruinjax: {where}{error}"), err=True)
        raise typer.Exit(BAD_INPUT) from None
    except Exception:
        # Python's own exit code, 1, would read as "disagree".
        traceback.print_exc()
        raise typer.Exit(FAULT) from None
    raise typer.Exit(outcome.exit_code)


def _printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)


def _check_outputs(delivery: Delivery, inputs: list[Path | None]) -> None:
    """Refuses, before any work is done, a place where a result cannot or must not go."""
    taken = [path.resolve() for path in inputs if path is not None]
    for option, path in (("--output", delivery.output), ("--report", delivery.report)):
        if path is None:
            continue
        if path.resolve() in taken:
            raise wrong(option, str(path), "is another file of this command; choose a new one")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise wrong(option, str(path), "must be a file in a folder that exists and can be written to")
        taken.append(path.resolve())


def _deliver(outcome: Outcome, delivery: Delivery, study: Any, path: Path | None) -> None:
    import jax

    from ruinjax.core.devices import device_name
    from ruinjax.study.plain import to_plain
    from ruinjax.study.storage import FORMAT, table_bytes, write_whole

    title, versions = study.title if study else "", {"ruinjax": __version__, "jax": jax.__version__}
    stated = {"problem": study.problem} if study else {}
    head = {"format": FORMAT, "title": title, "versions": versions, "device": device_name(), "seed": outcome.seed}
    document = ""
    if delivery.as_json or delivery.output:
        document = json.dumps(to_plain({**head, **stated, **outcome.answer}), indent=1, allow_nan=False)
    text = f"{title}\n\n{outcome.text}\ndevice: {device_name()}".lstrip("\n")
    # A reader such as `head` may leave early; the files are still wanted.
    with contextlib.suppress(BrokenPipeError):
        print(document if delivery.as_json else _printable(text), flush=True)
    if delivery.output is not None:
        suffix = delivery.output.suffix.lower()
        write_whole(
            delivery.output, table_bytes(outcome.shown[0], suffix) if suffix in (".csv", ".parquet") else document
        )
    if delivery.report is not None:
        from ruinjax.report.page import page

        facts = {"seed": "none used" if outcome.seed is None else outcome.seed, **versions, "device": device_name()}
        tone, inputs = (
            {0: "good", 1: "bad"}.get(outcome.exit_code, ""),
            study.document if study else outcome.answer.get("reading"),
        )
        sections = [("Result", outcome.text, list(outcome.shown))]
        write_whole(delivery.report, page(title or str(path), outcome.verdict, tone, sections, to_plain(inputs), facts))


def _keep_compiled_kernels() -> None:
    """Switches on JAX's cache in a folder that only this user can write to: whoever can, can run code."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ruinjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return
    if not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
