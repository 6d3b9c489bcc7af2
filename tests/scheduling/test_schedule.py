import errno
import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import pyrocopula as pc
from pyrocopula import distributions as d
from pyrocopula.scheduling import checkpoint, schedule
from pyrocopula.selection.edge import EdgeJob

U, X = pc.simulate.morphed_gaussian(1500, 5)
SETUP = "import pyrocopula as pc\nu, x = pc.simulate.morphed_gaussian(1500, 5)\n"


@pytest.fixture(scope="module")
def reference():
    return pc.fit_vine(U, X, workers=1)


@pytest.fixture
def fitted(monkeypatch):
    """The jobs fitted in this process."""
    jobs, search = [], EdgeJob.search
    monkeypatch.setattr(EdgeJob, "search", lambda job: jobs.append(job) or search(job))
    return jobs


def assert_same(vine, other):
    assert vine.structure == other.structure
    pd.testing.assert_frame_equal(vine.edges, other.edges, atol=1e-7)
    np.testing.assert_allclose(vine.log_prob(U, X), other.log_prob(U, X), atol=1e-5)


def script(folder, text):
    path = folder / "script.py"
    path.write_text(SETUP + textwrap.dedent(text))
    return [sys.executable, str(path)]


def kept(folder):
    return len(list(folder.glob("*.edge")))


def test_threads_give_the_same_model(reference):
    with ThreadPoolExecutor(2) as executor:
        assert_same(pc.fit_vine(U, X, executor=executor), reference)


def test_dask_gives_the_same_model(reference):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_same(pc.fit_vine(U, X, executor=client), reference)


def test_two_workers_run_from_a_plain_script_on_a_bare_system(tmp_path, reference):
    command = script(
        tmp_path,
        """
        import sys
        sys.modules["psutil"] = None
        from pyrocopula.distributions import ArchimedeanCopula, Parameter

        class AMH(ArchimedeanCopula):
            parameters = (Parameter.between("theta", -1, 1),)

            @staticmethod
            def generator(t, theta):
                return ((1 - theta * (1 - t)) / t).log()

        pc.fit_vine(u, x, workers=2).save("vine.pcop")
        u, x = u[::5, :3], x[::5]
        own = pc.fit_vine(u, x, workers=2, mixture=AMH)
        own.save("own.pcop")
        assert (pc.load("own.pcop", [AMH]).log_prob(u, x) == own.log_prob(u, x)).all()
        assert own.waic(u, x, draws=4) < 0
        print(own.edges.mixture.tolist())
        """,
    )
    # It has no main guard, a family of its own, no pgrep, and a cache folder that cannot be made.
    bare = {"PATH": "", "XDG_CACHE_HOME": command[1], "MPLCONFIGDIR": str(tmp_path)}
    options = {"env": os.environ | bare, "capture_output": True, "text": True, "timeout": 600}
    result = subprocess.run(command, cwd=tmp_path, **options)
    assert result.stdout.strip() == "['amh', 'amh', 'amh']" and "Traceback" not in result.stderr
    assert_same(pc.load(tmp_path / "vine.pcop"), reference)


def test_a_worker_gets_two_columns_and_a_seed_of_the_edges_own(fitted):
    pc.fit_vine(U, X, workers=1, mixture="gaussian", order=range(5), max_trees=1)
    pc.fit_vine(U[:, :3], X, workers=1, mixture="gaussian", order=range(3), max_trees=1)
    seeds = [job.options.seed for job in fitted]
    assert {np.shape(job.columns) for job in fitted} == {(2, 2, 1500)}
    assert len(set(seeds[:4])) == 4 and seeds[4:] == seeds[:2]


def test_a_rerun_fits_nothing_again(tmp_path, fitted, reference):
    pc.fit_vine(U, X, workers=1, checkpoint=tmp_path)
    count = len(fitted)
    assert_same(pc.fit_vine(U, X, workers=1, checkpoint=tmp_path), reference)
    assert len(fitted) == count == kept(tmp_path) > 0


@pytest.mark.parametrize(
    "change",
    [
        {"u": np.vstack([U[1, :2] / 2, U[1:, :2]])},
        {"x": X**2},
        {"families": ["gaussian"]},
        {"kernel": "matern32"},
        {"lengthscale_prior": torch.distributions.LogNormal(-2.0, 1.0)},
        {"blocks": 30},
        {"select": "greedy"},
        {"grid_size": 32},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_checkpoint_from_other_data_or_options_is_not_reused(tmp_path, fitted, change):
    arguments = {"u": U[:, :2], "x": X, "workers": 1, "checkpoint": tmp_path}
    pc.fit_vine(**arguments)
    pc.fit_vine(**arguments | change)
    assert len(fitted) == 2


def test_a_checkpoint_from_a_family_since_edited_is_not_reused(tmp_path, fitted):
    for high in (0.9, 0.99):

        class Mine(d.GaussianCopula):
            parameters = (d.Parameter.between("rho", -0.9, high),)

        pc.fit_vine(U[:, :2], X, workers=1, mixture=Mine, checkpoint=tmp_path)
    assert len(fitted) == 2


def test_a_damaged_checkpoint_is_fitted_again(tmp_path, reference):
    pc.fit_vine(U, X, workers=1, checkpoint=tmp_path)
    next(tmp_path.glob("*.edge")).write_bytes(b"PK")
    with pytest.warns(pc.CopulaWarning, match="damaged"):
        assert_same(pc.fit_vine(U, X, workers=1, checkpoint=tmp_path), reference)


def test_a_full_disk_loses_no_edge(tmp_path, monkeypatch, reference):
    write = checkpoint.write_archive

    def write_two(path, state):
        if kept(tmp_path) >= 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, state)

    monkeypatch.setattr(checkpoint, "write_archive", write_two)
    with pytest.warns(pc.CopulaWarning, match="No space left"):
        assert_same(pc.fit_vine(U, X, workers=1, checkpoint=tmp_path), reference)
    assert kept(tmp_path) == 2


def test_a_failed_edge_is_named_and_the_others_are_kept(tmp_path, monkeypatch):
    search = EdgeJob.search

    def fail_on_column_2(job):
        if np.array_equal(job.columns[1][1], U[:, 2]):
            raise MemoryError("out of room")
        return (yield from search(job))

    monkeypatch.setattr(EdgeJob, "search", fail_on_column_2)
    with pytest.raises(pc.EdgeFitError, match="between 0 and 2 in tree 1 failed.*out of room"):
        pc.fit_vine(U, X, workers=1, order=[0], checkpoint=tmp_path)
    assert kept(tmp_path) == 3


def test_a_dead_worker_is_reported_and_a_rerun_continues(tmp_path, monkeypatch, reference):
    folder = str(tmp_path)

    def die_after_three(jobs):
        if sum(name.endswith(".edge") for name in os.listdir(folder)) >= 3:
            os._exit(1)
        return EdgeJob.run(jobs)

    with monkeypatch.context() as patch, pytest.raises(pc.EdgeFitError, match="between"):
        patch.setattr(schedule, "_run", die_after_three)
        pc.fit_vine(U, X, workers=2, checkpoint=tmp_path)
    assert kept(tmp_path) >= 3
    assert_same(pc.fit_vine(U, X, workers=1, checkpoint=tmp_path), reference)


@pytest.mark.skipif(os.name != "posix", reason="sends signals to a process group")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_run_stopped_halfway_resumes_to_the_same_model(tmp_path, fitted, reference, stop):
    command = script(
        tmp_path,
        """
        import signal, time
        from pyrocopula.scheduling.schedule import TreeProgress

        # Hold the run in its second tree, so that the signal is sure to find it unfinished.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        done = iter(range(100))
        TreeProgress.update = lambda self: time.sleep(300 * (next(done) == 4))
        pc.fit_vine(u, x, workers=2, checkpoint=".")
        """,
    )
    run = subprocess.Popen(command, cwd=tmp_path, start_new_session=True, stderr=subprocess.PIPE)
    while kept(tmp_path) < 5 and run.poll() is None:
        time.sleep(0.05)
    os.killpg(run.pid, getattr(signal, stop))
    run.communicate(timeout=120)
    before = kept(tmp_path)
    assert run.returncode != 0 and before >= 5
    assert_same(pc.fit_vine(U, X, workers=1, checkpoint=tmp_path), reference)
    assert len(fitted) == kept(tmp_path) - before > 0
