"""A user's function is known by its traced program, so no change to what it reads can bring back an old answer."""

import functools
import runpy
import shutil
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ruinjax as rj

MODEL = rj.CramerLundberg(1, rj.Exponential(1), 2)
SETTINGS = types.ModuleType("settings")


class Slotted:
    __slots__ = ("level",)


@pytest.mark.parametrize("holder", [SETTINGS, Slotted(), type("Terms", (), {})], ids=["module", "slot", "class"])
@pytest.mark.slow_after(1)
def test_a_payoff(holder):
    helper = functools.wraps(abs)(lambda: holder.level)
    holder.level = 0.0
    problem = rj.Expected(MODEL, 3, lambda end: helper() + 0 * end.surplus, 1.0)
    for holder.level in (1.0, 2.0):
        assert rj.solve(problem, rj.MonteCarlo(1000)).value == pytest.approx(holder.level)


def test_a_law():
    class Stretched(rj.Law):
        scale: float

        def tail(self, x):
            return jnp.exp(-x / (self.scale * SETTINGS.mean))

    for SETTINGS.mean in (1.0, 1.5):
        found = rj.solve(rj.RuinProbability(MODEL.replace({"claims": Stretched(1.0)}), 5)).value
        assert found == pytest.approx(SETTINGS.mean / 2 * np.exp(2.5 - 5 / SETTINGS.mean), rel=1e-5)


def test_a_function_may_name_a_key():
    key = jax.random.key(3)
    problem = rj.Expected(MODEL, 3, lambda end: jax.random.uniform(key, dtype="float32") + 0 * end.surplus, 1.0)
    assert rj.solve(problem, rj.MonteCarlo(1000)).value == pytest.approx(jax.random.uniform(key, dtype="float32"))


def test_a_sweep_refuses_to_resume_with_another_program(tmp_path):
    def run():
        problem = rj.Expected(MODEL, 3, lambda end: SETTINGS.level + 0 * end.surplus, 1.0)
        return rj.sweep(problem, {"model.premium": [2, 3]}, rj.MonteCarlo(1000), folder=tmp_path)

    SETTINGS.level = 1.0
    assert run().value.tolist() == run().value.tolist() == pytest.approx([1, 1])
    SETTINGS.level = 2.0
    with pytest.raises(rj.InputError):
        run()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="0.2.0 knew a function by its bytecode")
def test_a_released_sweep_with_a_function_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/with_a_function", tmp_path, dirs_exist_ok=True)
    before = rj.read_sweep(tmp_path / "sweep")
    (tmp_path / "sweep/part-0000001.json").unlink()
    after = runpy.run_path(str(tmp_path / "study.py"), run_name="study")["run"](tmp_path / "sweep")
    assert after.value[0] == before.value[0] and abs(after.value[1] - before.value[1]) < 6 * before.error[1]
