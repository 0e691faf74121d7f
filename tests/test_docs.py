"""The manual's examples run, its tables match the code, and what was released still works."""

import doctest
import inspect
import json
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
@pytest.mark.slow_after(1)
def test_examples_run(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    printed = capsys.readouterr().out
    for shown in re.findall(r"verdict: \w+", page.read_text()):
        assert shown in printed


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
def test_example_scripts(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert "verdict: agree" in capsys.readouterr().out


MEMBERS = {
    "Exponential": "mean mgf_limit tail stop_loss moment limited_moment mgf sample replace",
    "Result": "status ok plot to_pandas",
    "Comparison": "wrong",
    "Paths": "ruined",
    "Fits": "best",
    "ClaimData": "rate",
    "DividendValue": "time_to_ruin",
    "MinimalRuin": "under",
    "WorstCase": "policy",
    "ReviewPolicy": "treaty with_rolling_horizon",
    "SurplusPolicy": "treaty retention_at barrier",
    "WorstCasePolicy": "ceded value forward_reserve backward_reserve profit capital risk_free_return is_solvent "
    "zero_lines sensitivities with_contracts replay",
}


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return re.sub(r"<function .*? at \w+>", "...", str(inspect.Signature([p for p in parameters if p.name != "self"])))


def interface():
    for name in rj.__all__:
        thing = getattr(rj, name)
        is_plain = inspect.isclass(thing) and issubclass(thing, (Exception, str))
        yield name + ("()" if is_plain else signature(thing.__init__ if inspect.isclass(thing) else thing))
        for member in MEMBERS.get(name, "").split():
            found = getattr(thing, member)
            yield f"{name}.{member}" + ("" if isinstance(found, property) else signature(found))


def test_released_calls_still_work():
    """Each released signature is the start of today's, and whatever follows has a default."""
    today = dict(line.partition("(")[::2] for line in interface())
    for line in (FIXTURES / "interface.txt").read_text().splitlines():
        name, _, released = line.partition("(")
        assert today[name].startswith(released.removesuffix(")")), name
        added = today[name][max(len(released) - 1, 0) : -1].split(", ")
        assert all("=" in part or part in ("", "*") for part in added), name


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
