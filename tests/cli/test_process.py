"""What shows only in a process of its own: imports, signals and pipes."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pyrocopula as pc
from pyrocopula.cli import results

COMMAND = [sys.executable, "-m", "pyrocopula"]


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert done.returncode == 0 and "demo" in done.stdout and "argparse" in imported
    assert not imported & {"torch", "numpy", "pandas", "scipy", "matplotlib"}


@pytest.mark.parametrize("command", ["demo", "fit", "sample"])
def test_the_manual_lists_every_flag(run, command):
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    flags = set(re.findall(r"--[a-z-]*[a-z]", run(command, "--help").out))
    assert len(flags) > 3 and flags <= set(re.findall(r"--[a-z-]*[a-z]", manual))


# Ctrl-C arrives just as the first edge has been kept. A signal from outside would race the fit.
INTERRUPTED = """
import signal, sys
from pyrocopula.cli import main
from pyrocopula.scheduling.checkpoint import Checkpoint

def write(self, path, result, original=Checkpoint.write):
    original(self, path, result)
    if path is not None:
        signal.raise_signal(signal.SIGINT)

Checkpoint.write = write
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main())
"""


def test_ctrl_c_says_how_to_resume_and_the_rerun_keeps_finished_edges(run, tmp_path, monkeypatch):
    data = tmp_path / "recording.csv"
    pc.simulate.recording(trials=20).drop(columns="trial").to_csv(data, index=False)
    words = ["fit", data, "--x", "position", "--margins", "ranks", "--max-trees", "1", "--quiet"]
    words += ["--select", "greedy", "--workers", "1", "--out", tmp_path]
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, *words], capture_output=True, text=True
    )
    last = done.stderr.splitlines()[-1]
    assert done.returncode == 130
    assert last.startswith("Interrupted.") and "run the same command again" in last

    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoint/*.edge")}
    monkeypatch.setattr(results, "write_figures", lambda *_: None)
    assert run(*words).status == 0
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert 1 == len(kept) < len(list(tmp_path.glob("checkpoint/*.edge"))) <= 4


def test_a_closed_pipe_is_quiet_and_costs_no_file_in_any_locale(run, table, tmp_path):
    data = table[["a", "b"]].set_axis(["é", "ΔF"], axis=1)
    data.to_csv(tmp_path / "t.csv", index=False)
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    reader, writer = os.pipe()
    os.close(reader)
    for words in (["fit", "t.csv", "--margins", "ranks", "--out", ".", "-q"], ["sample", "."]):
        done = subprocess.run(
            COMMAND + words, stdout=writer, stderr=subprocess.PIPE, cwd=tmp_path, env=ascii_only
        )
        assert (done.returncode, done.stderr) == (0, b"")
    os.close(writer)
    assert list(tmp_path.glob("parameters_1_*.png"))
    there, here = pc.load(tmp_path / "model.pcop"), pc.fit(data, margins="ranks")
    np.testing.assert_allclose(there.log_prob(data), here.log_prob(data), atol=1e-9)
