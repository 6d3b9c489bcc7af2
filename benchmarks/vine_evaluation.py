"""Log-density and sampling of a fixed vine, beside pyvinecopulib on the same threads.

python -m benchmarks.vine_evaluation [--threads 1] [--rows 100000] [--dimensions 20]
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pyvinecopulib as pv
import torch

from benchmarks import report
from pyrocopula.distributions import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    VineCopula,
    VineStructure,
)

FAMILIES = (GaussianCopula, FrankCopula, ClaytonCopula, GumbelCopula)


def twin_vines(dimensions: int, seed: int) -> tuple[VineCopula, pv.Vinecop]:
    """A random, full R-vine in both libraries: the paper's families, |τ| √tree from 0.1 to 0.5."""
    rng = np.random.default_rng(seed)
    structure = pv.RVineStructure.sample(dimensions, seeds=[seed + 1])
    # pyvinecopulib counts from 1, and samples its order from the end.
    order = [variable - 1 for variable in structure.order]
    partners = [
        [structure.struct_array(tree, edge) - 1 for tree in range(dimensions - 1 - edge)]
        for edge in range(dimensions)
    ]
    ours, theirs = {}, [[] for _ in range(dimensions - 1)]
    for variable, row in zip(order, partners, strict=True):
        for tree, partner in enumerate(row):
            family = FAMILIES[rng.integers(len(FAMILIES))]
            rotation, kind = int(rng.choice(family.rotations)), getattr(pv.BicopFamily, family.name)
            sign = rng.choice([-1, 1]) if len(family.rotations) == 1 else 1
            tau = sign * rng.uniform(0.1, 0.5) / np.sqrt(tree + 1)
            parameters = pv.Bicop(family=kind).tau_to_parameters(tau)
            theirs[tree].append(pv.Bicop(family=kind, rotation=rotation, parameters=parameters))
            ours[variable, partner] = family(parameters.item(), rotation=rotation)
    return (
        VineCopula(VineStructure(order[::-1], partners[::-1]), ours),
        pv.Vinecop.from_structure(structure=structure, pair_copulas=theirs),
    )


def _best_times(ours: Callable, theirs: Callable, repeats: int) -> np.ndarray:
    """The shortest of several alternating runs of each, in seconds."""
    times = np.empty((repeats, 2))
    for repeat in range(repeats):
        for side, work in enumerate((ours, theirs)):
            start = time.perf_counter()
            work()
            times[repeat, side] = time.perf_counter() - start
    return times.min(axis=0)


def measure(
    threads: int = 1, rows: int = 100_000, dimensions: int = 20, repeats: int = 3
) -> list[dict]:
    """A row for each kind of work: both times in seconds, their ratio, and how far results differ.

    Sampling is the inverse Rosenblatt transform of the same float64 uniforms.
    """
    ours, theirs = twin_vines(dimensions, seed=0)
    p = np.asfortranarray(np.random.default_rng(0).random((rows, dimensions)))
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        u = np.asfortranarray(ours.inverse_rosenblatt(torch.from_numpy(p)).numpy())
        return [
            _compare("log-density", ours.log_prob, theirs.logpdf, u, threads, repeats),
            _compare(
                "sampling", ours.inverse_rosenblatt, theirs.inverse_rosenblatt, p, threads, repeats
            ),
        ]
    finally:
        torch.set_num_threads(before)


def _compare(
    work: str, ours: Callable, theirs: Callable, data: np.ndarray, threads: int, repeats: int
) -> dict:
    """Time both libraries, each on the memory layout that its users would have."""
    tensor, results = torch.from_numpy(data).contiguous(), {}
    our_time, their_time = _best_times(
        lambda: results.update(ours=ours(tensor).numpy()),
        lambda: results.update(theirs=theirs(data, num_threads=threads)),
        repeats,
    )
    return {
        "work": work,
        "pyrocopula (s)": our_time,
        "pyvinecopulib (s)": their_time,
        "ratio": our_time / their_time,
        "99.9% of differences under": np.quantile(abs(results["ours"] - results["theirs"]), 0.999),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--dimensions", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    rows = measure(**vars(options))
    size = f"{options.dimensions} variables, {options.rows:,} rows, {options.threads} thread(s)"
    report.table(f"A full vine: {size}", rows)
    for row in rows:
        what = f"{row['work']}, time over pyvinecopulib's"
        report.check(what, float(row["ratio"]), "at most 1", row["ratio"] <= 1)


if __name__ == "__main__":
    main()
