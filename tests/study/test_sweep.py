import json
import os
import socket
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest
from known import ULTIMATE

import ruinjax as rj
from ruinjax.study import batches
from ruinjax.study.plain import to_plain
from ruinjax.study.storage import csv_text

LOMAX = ULTIMATE["lomax-sigma0"].problem
FIVE_YEARS = ULTIMATE["exponential-sigma0"].problem.replace({"horizon": 5})
PREMIUMS, CRUDE = {"model.premium": np.linspace(5, 7, 48).tolist()}, rj.MonteCarlo(100_000, estimator="crude")


def test_batches_equal_single_solves_and_failures_are_recorded():
    table = rj.sweep(LOMAX, {"model.premium": [-1, *np.linspace(3, 8, 79)]})
    assert table.status[0] == "failed" and "premium = -1" in table.message[0] and set(table.status[1:]) == {"ok"}
    np.testing.assert_allclose(table.value[-4:], rj.solve(LOMAX.replace({"model.premium": 8})).value, rtol=1e-8)
    with pytest.raises(rj.InputError, match="did you mean 'premium'"):
        rj.sweep(LOMAX, {"model.premum": [1]})


@pytest.mark.parametrize(
    ("problem", "grid"),
    [
        (LOMAX, {"model.claims.shape": [3.0, 3.5], "model.premium": np.linspace(5, 8, 64)}),
        pytest.param(LOMAX, {"u": np.linspace(1, 8, 64)}, marks=pytest.mark.slow),
        pytest.param(LOMAX, {"model.premium": [6.0] * 64}, marks=pytest.mark.slow),
        pytest.param(LOMAX, {"model.claims.scale": np.linspace(1.5, 2.5, 64)}, marks=pytest.mark.slow),
    ],
)
def test_numbers_common_to_a_batch_change_no_answer_and_no_kernel(problem, grid, monkeypatch):
    together, shapes = batches._together, set()

    def watched(differing, common, method):
        shapes.add(jax.tree.structure(differing))
        return together(differing, common, method)

    monkeypatch.setattr(batches, "_together", watched)
    monkeypatch.setattr(batches, "_answer_rows", lambda *_: pytest.fail("a point was answered alone"))
    table = rj.sweep(problem, grid, rj.BlockByBlock(tolerance=1e-5))
    assert len(shapes) == 1 and shapes.pop().num_leaves == len(grid)
    for point in (0, table.point.max()):
        rows = table[table.point == point]
        alone = rj.solve(problem.replace({name: rows[name].iloc[0] for name in grid}))
        assert np.all(np.abs(rows.value - alone.value) <= rows.error + alone.error)


def test_common_random_numbers_and_other_verbs():
    grid = [{"model.premium": 6}, {"model.premium": 6.001}]
    assert rj.sweep(FIVE_YEARS, grid, CRUDE).seed.nunique() == 2
    common = rj.sweep(FIVE_YEARS, grid, CRUDE, common_random_numbers=True).value.to_numpy()
    assert np.all((common[:4] >= common[4:]) & (common[:4] - common[4:] < 2e-4))
    premiums = np.linspace(5, 7, 32)
    batched = rj.sweep(FIVE_YEARS, {"model.premium": premiums}, CRUDE.replace({"paths": 2000})).iloc[-4:]
    alone = rj.solve(
        FIVE_YEARS.replace({"model.premium": 7}), CRUDE.replace({"paths": 2000, "seed": int(batched.seed.iloc[0])})
    )
    assert batched.value.tolist() == alone.value.tolist()
    assert set(rj.sweep(LOMAX, grid, verb=rj.cross_validate).verdict) == {"agree"}


def test_shards_make_the_same_table_and_other_studies_are_kept_out(tmp_path):
    few = CRUDE.replace({"paths": 1000})
    assert not rj.sweep(FIVE_YEARS, PREMIUMS, few, folder=tmp_path, shard="1/2").attrs["complete"]
    table = rj.sweep(FIVE_YEARS, PREMIUMS, few, folder=tmp_path, shard="2/2")
    pd.testing.assert_frame_equal(table, rj.sweep(FIVE_YEARS, PREMIUMS, few))
    with pytest.raises(rj.InputError, match="another method"):
        rj.sweep(FIVE_YEARS, PREMIUMS, CRUDE, folder=tmp_path)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table.parquet"), table)


@pytest.mark.slow
def test_kill_and_resume(tmp_path):
    study, folder = tmp_path / "study.json", tmp_path / "study.sweep"
    study.write_text(json.dumps(to_plain({"problem": FIVE_YEARS, "method": CRUDE, "sweep": {"grid": PREMIUMS}})))
    command = [sys.executable, "-m", "ruinjax", "sweep", str(study)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while not (folder / "part-0000002.json").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    first = (folder / "part-0000000.json").stat()
    assert not rj.read_sweep(folder).attrs["complete"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    assert (folder / "part-0000000.json").stat().st_mtime_ns == first.st_mtime_ns
    assert (folder / "table.csv").read_text() == csv_text(rj.sweep(FIVE_YEARS, PREMIUMS, CRUDE))


@pytest.mark.slow
def test_dask_with_a_worker_killed_midway(tmp_path):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(host="127.0.0.1", processes=True, dashboard_address=None, n_workers=2, threads_per_worker=1)
    with cluster, Client(cluster) as client:
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            while not list(tmp_path.glob("part-*")):
                time.sleep(0.01)
            os.kill(victim, 9)
            done_at_kill.append(len(list(tmp_path.glob("part-*"))))

        threading.Thread(target=kill, daemon=True).start()
        table = rj.sweep(FIVE_YEARS, PREMIUMS, CRUDE, folder=tmp_path, client=client)
    assert done_at_kill[0] < 16
    pd.testing.assert_frame_equal(table, rj.sweep(FIVE_YEARS, PREMIUMS, CRUDE))


@pytest.mark.skipif(
    not socket.gethostbyname(socket.gethostname()).startswith("127."),
    reason="JAX's CPU collectives listen on the host name's address, which is not loopback here",
)
@pytest.mark.slow
def test_two_processes_give_the_answer_of_one():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = f"""
import sys, jax
jax.distributed.initialize("{address}", 2, int(sys.argv[1]), coordinator_bind_address="{address}",
                           cluster_detection_method="deactivate")
from ruinjax import *
from numpy import *
print(solve({FIVE_YEARS!r}, MonteCarlo(rtol=0.02, estimator="crude")).value.tolist())
"""
    processes = [
        subprocess.Popen([sys.executable, "-c", code, rank], stdout=subprocess.PIPE, text=True) for rank in "01"
    ]
    printed = [process.communicate(timeout=200)[0].splitlines()[-1] for process in processes]
    assert printed == [str(rj.solve(FIVE_YEARS, rj.MonteCarlo(rtol=0.02, estimator="crude")).value.tolist())] * 2


def test_text_stays_text_in_csv():
    assert csv_text(pd.DataFrame({"=a": ["=1+1", "ok"], "b": [-1.5, 2]})) == "'=a,b\n'=1+1,-1.5\nok,2.0\n"
