"""The manual's examples run, its tables match the code, and what was released still works."""

import doctest
import functools
import inspect
import json
import math
import re
import runpy
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ruinjax as rj
from ruinjax.cli.main import app
from ruinjax.study.vocabulary import from_plain

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    printed = capsys.readouterr().out
    # Errors and z-scores may differ in their last digit from one processor to another.
    for shown in re.findall(r"```\n\n```text\n(.*?)```", page.read_text(), re.DOTALL):
        assert _without_errors(shown) in _without_errors(printed)


def _without_errors(text):
    return " ".join(re.sub(r"\+/- \S+|\b\d\.\d\d\b|--+", "", text).split())


DOCUMENTED = [name for name in rj.__all__ if ">>>" in (getattr(rj, name).__doc__ or "")]


@pytest.mark.parametrize(
    "name", [name if name in ("solve", "Law") else pytest.param(name, marks=pytest.mark.slow) for name in DOCUMENTED]
)
def test_docstrings(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(rj, name).__doc__, {"rj": rj, "__name__": "example"}, name, None, None
    )
    assert not doctest.DocTestRunner().run(example).failed


def test_the_table_of_routes_is_made_from_the_methods():
    assert (ROOT / "docs/routes.md").read_text() == runpy.run_path(str(ROOT / "docs/routes.py"))["routes"]()


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example_scripts(script, capfd):
    runpy.run_path(str(script), run_name="__main__")
    assert re.search("verdict: agree|the scheme fails on", capfd.readouterr().out)


def parameters_of(name):
    thing = functools.reduce(getattr, name.split("."), rj)
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, (Exception, str))):
        return {}
    found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
    return {name: one.replace(annotation=one.empty) for name, one in found.items() if name != "self"}


@pytest.mark.parametrize("release", sorted(FIXTURES.glob("interface*.txt")), ids=lambda file: file.stem)
def test_released_calls_still_work(release):
    """Each released parameter keeps its name, its place and its default, and each new one has a default."""
    for line in release.read_text().splitlines():
        name, _, listed = line.partition("(")
        today = parameters_of(name)
        released = inspect.signature(eval(f"lambda {listed[:-1]}: 0", {"inf": math.inf})).parameters
        for place, (key, old) in enumerate(released.items()):
            assert old.kind != old.POSITIONAL_OR_KEYWORD or (list(today)[place], today[key].kind) == (key, old.kind), (
                line
            )
            assert old.default in (old.empty, ..., today[key].default), line
        assert all(one.default is not one.empty for key, one in today.items() if key not in released), line


def test_public_names_are_documented():
    assert [name for name in rj.__all__ if f"`{name}`" not in (ROOT / "docs/interface.md").read_text()] == []


def test_format_1_files_open(tmp_path):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert rj.solve(from_plain(stored["problem"], "problem")).value == pytest.approx(stored["result"]["value"])
    before = rj.read_sweep(tmp_path / "sweep")
    (tmp_path / "sweep/part-0000001.json").unlink()
    assert (
        CliRunner().invoke(app, ["sweep", str(tmp_path / "study.toml"), "--folder", str(tmp_path / "sweep")]).exit_code
        == 0
    )
    assert rj.read_sweep(tmp_path / "sweep").value.tolist() == pytest.approx(before.value.tolist())
