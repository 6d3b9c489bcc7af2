"""What shows only in a process of its own: imports, signals and pipes."""

import os
import re
import signal
import subprocess
import sys
import time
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


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_says_how_to_resume_and_the_rerun_keeps_finished_edges(run, tmp_path, monkeypatch):
    data = tmp_path / "recording.csv"
    pc.simulate.recording(trials=20).drop(columns="trial").to_csv(data, index=False)
    words = ["fit", data, "--x", "position", "--margins", "ranks", "--max-trees", "1", "--quiet"]
    words += ["--select", "greedy", "--workers", "1", "--out", tmp_path]
    with subprocess.Popen(
        COMMAND + words,
        stderr=subprocess.PIPE,
        text=True,
        # A test run that was started in the background hands down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("checkpoint/*.edge")):
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        last = process.communicate()[1].splitlines()[-1]
    assert process.returncode == 130
    assert last.startswith("Interrupted.") and "run the same command again" in last

    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoint/*.edge")}
    monkeypatch.setattr(results, "write_figures", lambda *_: None)
    assert run(*words).status == 0
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert len(kept) < len(list(tmp_path.glob("checkpoint/*.edge"))) <= 4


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
