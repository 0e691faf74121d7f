import json
import tomllib
from pathlib import Path

import jsonschema
import pytest
from typer.testing import CliRunner

from ruinjax.cli.main import app
from ruinjax.cli.starters import kinds

ROOT = Path(__file__).parents[2]
SCHEMA = json.loads((ROOT / "docs/study.schema.json").read_text())


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize(
    "kind", [kind if kind == "sweep" else pytest.param(kind, marks=pytest.mark.slow) for kind in kinds()]
)
def test_a_new_study_runs(kind, tmp_path):
    study = tmp_path / "study.toml"
    command = invoke("new", kind, study).stdout.split()[-2]
    assert invoke(command, study, "-o", tmp_path / "table.tex").exit_code == 0
    assert r"\pm" in (tmp_path / "table.tex").read_text()
    assert invoke("new", kind, study).exit_code == 2


def test_the_published_schema_is_todays_and_fits_the_studies():
    assert json.loads(invoke("schema").stdout) == SCHEMA
    for study in [*ROOT.glob("examples/*.toml"), *ROOT.glob("ruinjax/cli/studies/*.toml")]:
        jsonschema.validate(tomllib.loads(study.read_text()), SCHEMA)
    with pytest.raises(jsonschema.ValidationError, match="premum"):
        jsonschema.validate(
            tomllib.loads((ROOT / "examples/excess-of-loss.toml").read_text().replace("premium", "premum")), SCHEMA
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [('format = "1"', "without quotes"), ("```toml\nformat = 1\n```", "line 1 is a Markdown fence")],
)
def test_slips_in_pasting(text, message, tmp_path):
    (tmp_path / "study.toml").write_text(text)
    assert message in invoke("run", tmp_path / "study.toml").stderr


@pytest.mark.slow
def test_selfcheck(tmp_path):
    assert invoke("selfcheck", "--report", tmp_path / "check.html").exit_code == 0
    assert "All checks passed" in (tmp_path / "check.html").read_text()
