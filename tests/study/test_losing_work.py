import json
import math
import os
import subprocess
import sys

import pytest

import ruinjax as rj
from ruinjax.study import batches

PROBLEM = rj.RuinProbability(rj.CramerLundberg(1, rj.Exponential(1), 2), 0)
STUDY = """title = "ψ"
problem = { type = "RuinProbability", u = 0, model = { type = "Diffusion", drift = 1, sigma = 1 } }
"""


def test_a_fault_of_the_machine_is_tried_again(tmp_path, monkeypatch):
    def short_of_memory(problem, method):
        if problem.model.premium == 4:
            raise MemoryError("no room")
        return rj.solve(problem, method)

    grid = {"model.premium": [2, -1, 4]}
    with monkeypatch.context() as patch:
        patch.setattr(batches, "answer", short_of_memory)
        first = rj.sweep(PROBLEM, grid, folder=tmp_path)
    assert first.status.tolist() == ["ok", "failed", "failed"] and not first.attrs["complete"]
    again = rj.sweep(PROBLEM, grid, folder=tmp_path)
    assert again.status.tolist() == ["ok", "failed", "ok"] and again.attrs["complete"]


def test_parts_are_strict_json_and_older_ones_still_open(tmp_path):
    rj.sweep(PROBLEM, {"horizon": [math.inf]}, folder=tmp_path)
    (part,) = tmp_path.glob("part-*")
    rows = json.loads(part.read_text(), parse_constant=pytest.fail)
    assert rj.read_sweep(tmp_path).horizon.tolist() == [math.inf]
    part.write_text(json.dumps([{**rows[0], "horizon": math.inf}]))
    assert rj.read_sweep(tmp_path).horizon.tolist() == [math.inf]


def test_a_narrow_terminal_and_a_damaged_cache(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"PYTHONIOENCODING": "cp1252", "XDG_CACHE_HOME": str(tmp_path)}

    def run():
        command = [sys.executable, "-m", "ruinjax", "run", tmp_path / "study.toml", "-o", tmp_path / "out.json"]
        assert subprocess.run(command, env=environment, capture_output=True, check=True).stderr == b""
        return {entry: entry.stat().st_size for entry in (tmp_path / "ruinjax").glob("*cache")}

    sizes = run()
    assert sizes and json.loads((tmp_path / "out.json").read_text())["title"] == "ψ"
    for entry in sizes:
        entry.write_bytes(entry.read_bytes()[:50])
    assert min(run().values()) > 50
