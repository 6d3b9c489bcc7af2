"""Damaged tables, formulas and model files give a result or one of our errors, within caps.

python -m benchmarks.fuzz [--inputs 10000] [--seed 0] [tables] [recordings] [formulas] [models]
"""

import argparse
import datetime
import gzip
import io
import json
import os
import random
import resource
import signal
import sys
import tempfile
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import hdf5storage
import numpy as np
import pandas as pd
import psutil
import pynwb
from scipy.io import savemat

import pyrocopula as pc
import pyrocopula.tables.matlab  # noqa: F401  Loaded once, before any fork.
import pyrocopula.tables.nwb  # noqa: F401
from pyrocopula.tables.formula import parse_terms
from pyrocopula.tables.split import split_table

CPU_SECONDS = 5
GIGABYTES = 2
PACKAGE = Path(pc.__file__).parent
FIXTURES = Path(__file__).parent.parent / "tests" / "fixtures"
CELLS = [
    *',;\t|"\n\r\0#% ',
    *("", "NA", "inf", "-", "1e999", "9" * 400, "1,5", "1.234", "(3)", "True", "Total", "é", "１"),
    *("31/01/24", "23-12-01", "0/0/0", "99/99/9999", "01.2020", "5 Feb 69", "2024-02-30", "9:30"),
    *("99999:99", "2024-01-31 09:30 GMT+99", "0001-01-01", "2024-01-31 10:00 EST", "sep=", "cm"),
    *("SD", "Mean", "5s", "²", "now", "1 Jan 68", "9999-12-31 23:59:59.123456789", " 25:61 -99"),
]
WORDS = [
    *"()+,=*\"'` ",
    "s(",
    "by=",
    "period=",
    "pi",
    "2",
    "1e999",
    "a",
    "b",
    "c d",
    "A",
    "π",
    "\n",
]
VALUES = [None, True, -1, 0, 1, 3, 10**6, 10**12, 10**30, 0.5, -1e300, "", "a", [], [0], [[]], {}]
VALUES += [{"$float": "nan"}, {"$float": "inf"}, {"$array": 0}, {"$array": 1}, [10**9, 10**9]]


def damaged(content: bytes, rng: random.Random) -> bytes:
    """A stretch of the bytes is cut out, repeated or overwritten."""
    start = rng.randrange(len(content) + 1)
    stop = start + rng.choice([0, 1, 1, 4, 30, len(content)])
    middle = rng.choice([b"", content[start:stop] * 3, rng.randbytes(min(stop - start, 30))])
    return content[:start] + middle + content[stop:]


@cache
def binary_tables() -> list[bytes]:
    frame = pd.DataFrame({"x": np.arange(12) / 7, "a": np.cos(np.arange(12)), "b": [*"ab"] * 6})
    book, arrays = io.BytesIO(), io.BytesIO()
    frame.to_excel(book, index=False)
    np.savez(arrays, x=frame["x"], y=np.eye(12)[:, :2])
    packed = gzip.compress(frame.to_csv().encode(), mtime=0)
    return [book.getvalue(), arrays.getvalue(), frame.to_parquet(), packed]


def tables(rng: random.Random, path: Path) -> None:
    if rng.random() < 0.2:
        content = damaged(rng.choice(binary_tables()), rng)
    else:
        form = rng.choice(["2024-01-{}", "{}/01/24", "{} Jan 2024", "{}.2020", "9:{}", "0.{}"])
        rows = [["x", "a", "b"]] * rng.choice([0, 1, 1, 1, 2])
        rows += [[form.format(10 + k), f"{rng.gauss():.3f}", str(k % 3)] for k in range(12)]
        rows = [list(row) for row in rows[: rng.choice([2, 4, 99])]]
        rows += [[rng.choice(["Total", "SD", "# end"]), "0.5", "12"]] * rng.choice([0, 0, 1])
        for _ in range(rng.choice([1, 2, 5, 20])):
            row, k = rng.choice(rows), rng.randrange(3)
            row[k] = rng.choice(["", row[k]]) + rng.choice(CELLS)
        text = "\n".join(map(rng.choice(",,;\t ").join, rows))
        content = text.encode(rng.choice(["utf-8"] * 6 + ["utf-16", "cp932"]), "replace")
        content = damaged(content, rng) if rng.random() < 0.3 else content
    path.write_bytes(content)
    split_table(path, rng.choice([None, "x", "x"]))


@cache
def recording_files() -> list[bytes]:
    """MATLAB's versions 5, 7 and 7.3, and an NWB file."""
    values = {
        "x": np.arange(12) / 7,
        "s": {"y": np.eye(12)[:, :2]},
        "b": np.array([*"ab"] * 6, "O"),
    }
    session = pynwb.NWBFile("", "a", datetime.datetime(2024, 1, 31, tzinfo=datetime.UTC))
    for k in range(3):
        session.add_trial(2.0 * k, 2.0 * k + 2)
        session.add_unit(spike_times=np.arange(k, 6, 0.3), obs_intervals=[[1.0 * k, 6.0]])
    session.add_invalid_time_interval(1.0, 1.5)
    session.add_acquisition(pynwb.TimeSeries(name="x", data=values["x"], rate=2.0, unit="m"))
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{name}" for name in ("5.mat", "7.mat", "73.mat", "a.nwb")]
        savemat(paths[0], values)
        savemat(paths[1], values, do_compression=True)
        hdf5storage.savemat(paths[2], values)
        with pynwb.NWBHDF5IO(paths[3], "w") as stream:
            stream.write(session, cache_spec=False)
        return [Path(path).read_bytes() for path in paths]


def recordings(rng: random.Random, path: Path) -> None:
    source = rng.choice(recording_files())
    path.write_bytes(damaged(source, rng))
    split_table(path, "x", bin_size=None if source.startswith(b"MATLAB") else 0.5)


def formulas(rng: random.Random, _: Path) -> None:
    words = ["s(", "a", ",", "by=", "b", ")", "+", "s(", '"c d"', ",", "period=", "2", "pi", ")"]
    for _ in range(rng.choice([1, 1, 2, 5])):
        k = rng.randrange(len(words) + 1)
        words[k : k + rng.randrange(3)] = [rng.choice(WORDS) * rng.choice([0, 1, 1, 1, 2000])]
    parse_terms("".join(words), ["a", "b", "c d", "a + b"])


@cache
def model_files() -> list[bytes]:
    """A file of each kind and format version, and one with terms."""
    data = pc.simulate.recording(4).iloc[::2, :4]
    data = data.assign(odor=np.where(data["trial"] % 2, "a", "b"), speed=np.cos(data.index))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        options = {"adjust": "speed", "mixture": "gaussian", "grid_size": 8, "workers": 1}
        pc.fit(data, "s(position, by=odor)", **options).save(path := Path(folder) / "terms.pcop")
        return [file.read_bytes() for file in (path, *sorted(FIXTURES.glob("*.pcop")))]


def models(rng: random.Random, path: Path) -> None:
    source = rng.choice(model_files())
    if rng.random() < 0.1:
        path.write_bytes(damaged(source, rng))
    else:  # With right checksums, so that the damage reaches the code behind them.
        with zipfile.ZipFile(io.BytesIO(source)) as archive:
            document, block = json.loads(archive.read("model.json")), archive.read("arrays.bin")
        if rng.random() < 0.15:
            block = damaged(block, rng)
        else:
            change(document[rng.choice(["state"] * 5 + ["arrays"])], rng)
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("model.json", json.dumps(document))
            archive.writestr("arrays.bin", block)
    repr(pc.load(path))


def change(tree: Any, rng: random.Random) -> None:
    """Remove or replace one value, anywhere in the JSON."""
    places, waiting = [], [tree]
    for node in waiting:
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            places.append((node, key))
            waiting += [node[key]] * isinstance(node[key], dict | list)
    if places:
        node, key = rng.choice(places)
        if rng.random() < 0.2:
            del node[key]
        else:
            node[key] = rng.choice(VALUES)


def outcome(target: Callable[[random.Random, Path], None], seed: str, path: Path) -> str:
    """Either "result" or "our error", or else the exception and where it came from."""
    try:
        with warnings.catch_warnings(action="ignore"):
            target(random.Random(seed), path)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = [frame for frame in frames if frame.filename.startswith(str(PACKAGE))][-1]
        if isinstance(error, ValueError) and last is frames[-1] and last.line.startswith("raise"):
            return "our error"
        return f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}"
    return "result"


def outcome_apart(target: Callable[[random.Random, Path], None], seed: str, path: Path) -> str:
    """In a process of its own, since a reader that is written in C can crash or hang."""
    reader, writer = os.pipe()
    if not (child := os.fork()):
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        os.write(writer, outcome(target, seed, path).encode())
        os._exit(0)
    os.close(writer)
    with open(reader) as stream:
        found, status = stream.read(), os.waitpid(child, 0)[1]
    return found or f"{signal.Signals(os.WTERMSIG(status)).name} in a reader"


def fuzz(target: Callable[[random.Random, Path], None], inputs: int, seed: int = 0) -> Counter:
    """Each outcome's count. A failure is listed with the first seed that gave it."""
    binary_tables(), model_files()  # Made outside the cap on time.
    if target is recordings:
        recording_files()
    counts, first = Counter(), {"result": "", "our error": ""}
    before = signal.signal(signal.SIGPROF, lambda *_: sys.exit("out of time"))
    try:
        with tempfile.TemporaryDirectory() as folder:
            for number in range(inputs):
                signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
                run = outcome_apart if target is recordings else outcome
                found = run(target, f"{seed}-{number}", Path(folder) / "input")
                counts[found + first.setdefault(found, f" (seed {seed}-{number})")] += 1
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "targets", nargs="*", default=["tables", "recordings", "formulas", "models"]
    )
    parser.add_argument("--inputs", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    binary_tables()  # Arrow reserves a gigabyte of addresses.
    cap = psutil.Process().memory_info().vms + GIGABYTES * 10**9
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    failed = False
    for name in args.targets:
        counts = fuzz(globals()[name], args.inputs, args.seed)
        print(name, *(f"{count:7,} {what}" for what, count in counts.most_common()), sep="\n")
        failed |= bool(counts.keys() - {"result", "our error"})
    sys.exit(failed)


if __name__ == "__main__":
    main()
