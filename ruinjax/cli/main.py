"""Arguments and exit codes. JAX loads only once a command runs."""

import os
import traceback
from pathlib import Path
from typing import Annotated

import typer

from ruinjax import __version__
from ruinjax.errors import InputError

BAD_INPUT, FAULT = 2, 4

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file in TOML or JSON.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON instead of a table.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="Also write the JSON to FILE.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ruinjax {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Insurance ruin theory: numbers with errors, from methods that check each other."""


@app.command()
def run(study: StudyFile, as_json: AsJson = False, output: Output = None) -> None:
    """Solve the study's problem. Exits 3 if the result falls short of its tolerance, and 2 for bad input."""
    _execute("run", study, as_json, output)


@app.command()
def check(study: StudyFile, as_json: AsJson = False, output: Output = None) -> None:
    """Cross-validate it. Exits 0 for agree, 1 for disagree, 3 for inconclusive and 2 for bad input."""
    _execute("check", study, as_json, output)


@app.command()
def optimize(study: StudyFile, as_json: AsJson = False, output: Output = None) -> None:
    """Search as the study's [optimize] table says. Exits 3 if it did not converge or no point meets the target."""
    _execute("optimize", study, as_json, output)


def _execute(command: str, path: Path, as_json: bool, output: Path | None) -> None:
    try:
        _keep_compiled_kernels()
        from ruinjax.cli import commands
        from ruinjax.study import files

        if output is not None:
            files.check_output(output, path)
        study = files.read_study(path)
        outcome = getattr(commands, command)(study)
        document = files.result_json(study, outcome.answer) if as_json or output else ""
        title = "".join(c if c.isprintable() else " " for c in study.title)
        print(document if as_json else f"{title}\n\n{outcome.text}\ndevice: {files.device_name()}".lstrip("\n"))
        if output is not None:
            files.write_whole(output, document)
    except InputError as error:
        typer.echo(f"ruinjax: {path}: {error}", err=True)
        raise typer.Exit(BAD_INPUT) from None
    except Exception:
        # Python's own exit code, 1, would read as "disagree".
        traceback.print_exc()
        raise typer.Exit(FAULT) from None
    raise typer.Exit(outcome.exit_code)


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
