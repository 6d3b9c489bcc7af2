"""Time and memory beside another commit of this package, in one run.

python -m benchmarks.versus [--commit cb3f80c] [large thousand odour folds small zeros]

Each side does each work once, in a new process with default options, on the same data.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import pyrocopula as pc
from benchmarks import population
from benchmarks.measure import Meter
from benchmarks.report import recording, table

ROOT = Path(__file__).parent.parent


def measured(meter: Meter, **more: float) -> dict[str, float]:
    return {"seconds": meter.seconds, "GB": meter.gigabytes, **more}


def known_vine(columns: int, rows: int, edges: int, seed: int) -> dict[str, float]:
    truth = population.simulate(columns, rows, edges, seed)
    with Meter() as meter:
        vine = pc.fit_vine(truth.u, truth.x)
    return measured(meter, edges=len(vine.edges), error=vine.entropy().value / truth.entropy - 1)


def large(seed: int) -> dict[str, float]:
    """109 columns × 21,471 rows with 630 dependent edges; the error is the entropy's."""
    return known_vine(109, 21_471, 630, seed)


def small(seed: int) -> dict[str, float]:
    """30 columns × 500 rows with 200 dependent edges."""
    return known_vine(30, 500, 200, seed)


def thousand(seed: int) -> dict[str, float]:
    """1,001 raw columns × 5,000 rows."""
    data, entropy = population.hub_table(500, 5000, seed)
    with Meter() as meter:
        vine = pc.fit(data, "x").vine
    return measured(meter, edges=len(vine.edges), error=vine.entropy().value / entropy - 1)


def odour_cells(seed: int) -> dict:
    data = pd.read_csv(recording("odor_calcium.csv.gz"))
    cells = [name for name in data if name.startswith("cell")][13 * seed :][:13]
    return {"data": data, "x": "frame", "groups": "trial", "columns": cells}


def odour(seed: int) -> dict[str, float]:
    """`fit` on 13 odour cells: the first 13, or with a seed the next."""
    arguments = odour_cells(seed)
    with Meter() as meter:
        vine = pc.fit(**arguments).vine
    return measured(meter, edges=len(vine.edges))


def folds(seed: int) -> dict[str, float]:
    """`cross_validate` on the same cells; the score is the held-out log-density."""
    arguments = odour_cells(seed)
    with Meter() as meter:
        scores = pc.cross_validate(**arguments)
    return measured(meter, score=scores.summary().loc["log_density", "model"])


def zeros(seed: int) -> dict[str, float]:
    """`fit` and `mutual_information` on 11 tuned columns × 7,000 rows that are 60% zeros."""
    data = population.calcium_table(11, 7000, seed, zeros=0.6)
    with Meter() as meter:
        model, start = pc.fit(data, "x"), time.perf_counter()
        bits = model.mutual_information().value
        taken = time.perf_counter() - start
    return measured(meter, edges=len(model.vine.edges), score=bits, **{"of it, information": taken})


WORKS = {work.__name__: work for work in (large, thousand, odour, folds, small, zeros)}


def in_new_process(name: str, seed: int, source: Path) -> dict[str, float]:
    # With -P the package comes from the path, and not from the working directory.
    command = [sys.executable, "-P", __file__, name, "--seed", str(seed), "--here"]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (source, ROOT)))}
    return json.loads(subprocess.check_output(command, env=settings))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=list(WORKS))
    parser.add_argument("--commit", default="cb3f80c")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--here", action="store_true", help="run this package alone")
    given = parser.parse_args()
    warnings.simplefilter("ignore", pc.CopulaWarning)
    if given.here:
        for name in given.works:
            print(json.dumps({k: float(v) for k, v in WORKS[name](given.seed).items()}))
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", given.commit, "pyrocopula"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in given.works:
            theirs, ours = (in_new_process(name, given.seed, Path(s)) for s in (folder, ROOT))
            rows = [{"package": given.commit} | theirs, {"package": "this"} | ours]
            table(f"{name}: {theirs['seconds'] / ours['seconds']:.1f} times as fast", rows)


if __name__ == "__main__":
    main()
