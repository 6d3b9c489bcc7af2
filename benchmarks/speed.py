"""Time, peak memory and fit quality, beside each peer on the same data and one thread.

python -m benchmarks.speed [--copulagp PYTHON [--slow]] [--population]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, product
from pathlib import Path

import numpy as np
import pandas as pd

import pyrocopula as pc
from benchmarks.measure import Meter, isolated
from benchmarks.report import check, recording, table

REPEATS = 7
PAPER = ["independence", "gaussian", "frank", "clayton", "gumbel"]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def ours(u: np.ndarray, x: np.ndarray, mixture: str | None = None, families: list | None = None):
    return pc.fit_pair(u, x, mixture=mixture, families=families)


def static_peer(u: np.ndarray, families: str):
    from benchmarks.peers import static

    return static.select_pair(u, getattr(static, families))


def peak_gigabytes(work: Callable) -> float:
    with Meter() as meter:
        work()
    return meter.gigabytes


def median_seconds(*works: Callable, repeats: int = REPEATS) -> np.ndarray:
    """Each work's median time over alternating runs, after one run to warm up."""
    seconds = np.empty((1 + repeats, len(works)))
    for repeat, k in np.ndindex(seconds.shape):
        start = time.perf_counter()
        works[k]()
        seconds[repeat, k] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0)


def row(work: str, peer: str, seconds, gigabytes=(np.nan,) * 2, waic=(np.nan,) * 2) -> dict:
    """Each measure is a pair: ours, then the peer's."""
    result = {"work": work, "peer": peer, "times faster": seconds[1] / seconds[0]}
    for name, values in (("s", seconds), ("GB", gigabytes), ("WAIC", waic)):
        result |= {f"our {name}": values[0], f"its {name}": values[1]}
    return result


def judge(result: dict, least: float) -> dict:
    speed, loss = result["times faster"], result["our WAIC"] - result["its WAIC"]
    label = f"{result['work']}, beside {result['peer']}"
    check(f"{label}: times faster", float(speed), f"≥ {least:.4g}", speed >= least)
    if not np.isnan(loss):
        check(f"{label}: WAIC less the peer's", float(loss), "≤ 0.002", loss <= 0.002)
    return result


def beside_copulagp(python: str, work: str, u, x, mixture: str, least: float) -> dict:
    """We are timed before and after the peer's one run, and the slower median counts."""
    fit = partial(ours, u, x, mixture)
    before = median_seconds(fit)[0]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/data.npz", u=u, x=(x - x.min()) / np.ptp(x))
        script = Path(__file__).parent / "peers" / "copulagp_fit.py"
        command = [python, str(script), f"{folder}/data.npz", mixture]
        printed = subprocess.run(command, check=True, capture_output=True, text=True, cwd=folder)
    peer = json.loads(printed.stdout.splitlines()[-1])
    seconds = max(before, median_seconds(fit)[0]), peer["seconds"]
    gigabytes = isolated(peak_gigabytes, fit), peer["megabytes"] / 1e3
    return judge(row(work, "copulagp", seconds, gigabytes, (fit().waic(u, x), peer["waic"])), least)


def beside_static_selection(families: str, name: str, least: float) -> dict:
    """The mean over the paper's ten two-element cases. The peer's WAIC is its AIC / 2n."""
    from benchmarks.identifiability import DOUBLES

    seconds, waic = [], []
    own = PAPER if families == "PAPER_FAMILIES" else None
    for mixture in DOUBLES:
        for vary in ("weights", "parameters"):
            u, x = pc.simulate.mixture(mixture, vary=vary)
            works = partial(ours, u, x, None, own), partial(static_peer, u, families)
            seconds.append(median_seconds(*works, repeats=3))
            waic.append((works[0]().summary().waic[0], works[1]().aic() / 2 / len(u)))
    gigabytes = [isolated(peak_gigabytes, work) for work in works]
    work = "selection, two elements, n = 5,000"
    return judge(row(work, name, np.mean(seconds, 0), gigabytes, np.mean(waic, 0)), least)


def batch_of_pairs(count: int = 50) -> dict:
    """Those cases side by side, as every other edge of a D-vine's first tree; the time a pair."""
    from benchmarks.identifiability import DOUBLES

    cases = zip(range(count), cycle(product(DOUBLES, ("weights", "parameters"))), strict=False)
    pairs = [pc.simulate.mixture(mixture, vary=vary, seed=k) for k, (mixture, vary) in cases]
    u, x = np.hstack([u for u, _ in pairs]), pairs[0][1]
    options = {"families": PAPER, "max_trees": 1, "shrink": False, "workers": 1}
    structure = pc.distributions.VineStructure.dvine(range(2 * count))
    seconds = median_seconds(
        partial(pc.fit_vine, u, x, structure=structure, **options),
        lambda: [static_peer(u, "PAPER_FAMILIES") for u, _ in pairs],
        repeats=1,
    )
    work = f"selection, a pair in a batch of {count}"
    return judge(row(work, "pyvinecopulib, the paper's", seconds / count), 1 / 6)


def vine_evaluation() -> list[dict]:
    from benchmarks.vine_evaluation import measure

    rows = []
    for result in measure(threads=1):
        seconds = result["pyrocopula (s)"], result["pyvinecopulib (s)"]
        rows.append(judge(row(f"20-variable vine: {result['work']}", "pyvinecopulib", seconds), 1))
    return rows


def million_rows() -> dict:
    data = (pc.simulate.mixture("gaussian+clayton_90", n) for n in (1_000_000, 100_000))
    works = [partial(ours, *pair) for pair in data]
    seconds = median_seconds(*works, repeats=3)
    gigabytes = [isolated(peak_gigabytes, work) for work in works]
    check("selection on 1,000,000 rows: GB", gigabytes[0], "< 2", gigabytes[0] < 2)
    return judge(row("selection, n = 1,000,000", "itself at 100,000", seconds, gigabytes), 1 / 11)


def start_up() -> None:
    commands = {
        "pyrocopula --help": [str(Path(sys.executable).with_name("pyrocopula")), "--help"],
        "import pyro": [sys.executable, "-c", "import pyro"],
        "import pyrocopula": [sys.executable, "-c", "import pyrocopula"],
        "from pyrocopula import fit": [sys.executable, "-c", "from pyrocopula import fit"],
    }
    runs = (partial(subprocess.run, c, check=True, capture_output=True) for c in commands.values())
    seconds = dict(zip(commands, median_seconds(*runs, repeats=5).tolist(), strict=True))
    table("Start-up, seconds", [seconds])
    help_time = seconds["pyrocopula --help"]
    extra = seconds["import pyrocopula"] - seconds["import pyro"]
    check("pyrocopula --help, seconds", help_time, "< 0.5", help_time < 0.5)
    check("import pyrocopula, seconds more than import pyro", extra, "≤ 0.3", extra <= 0.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--copulagp", metavar="PYTHON", help="the Python of its own environment")
    parser.add_argument("--slow", action="store_true", help="its 20-minute fit of the neuron pair")
    parser.add_argument("--population", action="store_true", help="the 109-variable vine too")
    arguments = parser.parse_args()
    os.environ.update(ONE_THREAD)
    rows = []
    if arguments.copulagp:
        work, data = "Gaussian fit, n = 5,000", pc.simulate.mixture("gaussian")
        rows.append(beside_copulagp(arguments.copulagp, work, *data, "gaussian", 2000))
    if arguments.copulagp and arguments.slow:
        real = pd.read_csv(recording("v1_pairs_uniform.csv"))
        data = real[["neuron_3", "neuron_63"]].to_numpy(), real.position.to_numpy()
        mixture = "gaussian+clayton_270"
        rows.append(beside_copulagp(arguments.copulagp, "the neuron pair", *data, mixture, 4000))
    rows.append(beside_static_selection("ALL_PARAMETRIC", "pyvinecopulib, all families", 3))
    rows.append(beside_static_selection("PAPER_FAMILIES", "pyvinecopulib, the paper's", 1 / 8))
    rows += [batch_of_pairs(), *vine_evaluation(), million_rows()]
    table("One thread each", rows)
    start_up()
    if arguments.population:
        from benchmarks.scale import large

        large()


if __name__ == "__main__":
    main()
