"""Redraw the paper's Figures 2 and S1 with every estimator, and print their tables.

python -m benchmarks.information                                  # everything, afresh
python -m benchmarks.information --resume                         # only unfinished cells
python -m benchmarks.information --estimators copula-gp held_out  # the rest from earlier runs
"""

import argparse
import itertools
from functools import partial

import numpy as np
import pandas as pd
import torch

import pyrocopula as pc
from benchmarks.information_cases import (
    CASES,
    ESTIMATORS,
    ROWS,
    cached,
    cell,
    equicorrelation,
    gaussian_entropy,
    truth,
)
from benchmarks.information_figures import draw_figure_2, draw_figure_s1
from benchmarks.report import check, output, table
from pyrocopula.distributions import GaussianCopula, VineCopula
from pyrocopula.information.edge_entropy import VineEntropy
from pyrocopula.information.integration import BITS, Integration, integrate

KNOWN_VINES = sorted(
    {(20, rho) for rho in (0.0, 0.3, 0.6, 0.9, 0.99, 0.999)} | {(d, 0.99) for d in (2, 5, 10, 15)}
)


def figure_2_results(arguments):
    """A row for each case, size, estimator and repeat."""
    rows = []
    for dimensions, case in itertools.product(arguments.dimensions, arguments.cases):
        place = {"case": case, "dimensions": dimensions}
        # Morphing keeps A's information, but leaves the entropy unknown.
        source = "A" if case == "C" else case
        compute = partial(truth, source, dimensions)
        true = cached("truth", f"{source}{dimensions}", compute, reuse=True)
        true = true | {"H": np.nan} if case == "C" else true
        rows.append(place | {"estimator": "truth"} | true)
        for name, repeat in itertools.product(ESTIMATORS, range(arguments.repeats)):
            results = cached(
                name,
                f"{case}{dimensions}/{repeat}",
                partial(cell, name, case, dimensions, repeat),
                reuse=arguments.resume,
                run=name in arguments.estimators,
            )
            rows += [place | {"estimator": k} | v for k, v in (results or {}).items()]
    return pd.DataFrame(rows)


def print_figure_2(results):
    for column, title in (("I", "I(X; U)"), ("H", "H(U | X)")):
        cells = results.dropna(subset=column).groupby(
            ["estimator", "case", "dimensions"], sort=False
        )
        text = cells[column].agg(
            lambda v: f"{v.mean():.3f}" + (f" ({v.sem():.3f})" if len(v) > 1 else "")
        )
        for case, part in text.groupby("case"):
            wide = part.droplevel("case").unstack(sort=False).fillna("").reset_index()
            table(f"Figure 2{case}: {title} in bits, mean (standard error) by dimensions", wide)


def check_figure_2(results):
    for (case, d), part in results.groupby(["case", "dimensions"]):
        means, where = part.groupby("estimator")[["I", "H"]].mean(), f"2{case}, {d} dimensions"
        ours = "integrated"
        if ours not in means.index:
            print(f"not run {where}: {ours}")
            continue
        errors, true = means - means.loc["truth"], means.I["truth"]
        if case == "A":
            check(
                f"{where}, error of I", errors.I[ours], "within 0.03", abs(errors.I[ours]) <= 0.03
            )
            each = errors.H[ours] / d
            check(f"{where}, error of H a dimension", each, "within 0.01", abs(each) <= 0.01)
        if case == "B" and d >= 5:
            share = errors.I[ours] / true
            check(f"{where}, relative error of I", share, "within 0.2", abs(share) <= 0.2)
        if case == "C":
            if floor := {5: 0.40, 10: 0.78}.get(d):
                check(f"{where}, I", means.I[ours], f"at least {floor}", means.I[ours] >= floor)
            excess = part.I[part.estimator == ours].max() - true
            check(f"{where}, highest I less the truth", excess, "under 0.05", excess < 0.05)
        for rival in sorted({"KSG", "BI-KSG"} & set(means.index)) if d == 10 else ():
            own, theirs = errors.I.abs()[[ours, rival]]
            check(f"{where}, |error of I|", own, f"under {rival}'s {theirs:.3f}", own < theirs)


def known_vine(dimensions, rho):
    """The entropy of an equicorrelated Gaussian vine, three ways."""
    # Given t other variables, the partial correlation is ρ / (1 + tρ).
    edges = {
        (t, j): GaussianCopula(torch.tensor([rho / (1 + t * rho)], dtype=torch.float64))
        for t, j in itertools.combinations(range(dimensions), 2)
    }
    tolerance, rng = 0.001 * dimensions, np.random.default_rng([dimensions, int(1000 * rho)])
    by_edge = VineEntropy(
        edges.__getitem__, list(edges), 1, None, Integration(tolerance, rng.integers(2**31))
    )
    vine = VineCopula(range(dimensions), edges)
    whole, whole_error = integrate(
        lambda p: -BITS * vine.log_prob(vine.inverse_rosenblatt(torch.from_numpy(p))).numpy(),
        dimensions,
        Integration(tolerance, rng.integers(2**31)),
    )
    normals = rng.multivariate_normal(np.zeros(dimensions), equicorrelation(rho, dimensions), ROWS)
    return {
        "dimensions": dimensions,
        "rho": rho,
        "truth": gaussian_entropy(rho, dimensions),
        "by edge": by_edge.value.item(),
        "by edge mc_se": by_edge.error.item(),
        "whole vine": whole.item(),
        "whole vine mc_se": whole_error.item(),
        "BI-KSG": pc.bi_ksg_entropy(torch.special.ndtr(torch.from_numpy(normals))).value,
    }


def figure_s1(resume):
    known = pd.DataFrame(
        cached("known", f"{d}/{rho}", partial(known_vine, d, rho), reuse=resume)
        for d, rho in KNOWN_VINES
    )
    table("Figure S1: entropy of a known Gaussian vine, in bits", known)
    for way in ("by edge", "whole vine"):
        error = (known[way] - known.truth).abs()
        each, units = (error / known.dimensions).max(), (error / known[f"{way} mc_se"]).max()
        check(f"S1, {way}, worst error a dimension", each, "within 0.01", each <= 0.01)
        check(f"S1, {way}, worst error in mc_se", units, "within 3", units <= 3)
    draw_figure_s1(known).savefig(output("figure_s1.png"), dpi=130)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--resume", action="store_true", help="reuse finished cells")
    parser.add_argument("--estimators", nargs="*", choices=ESTIMATORS, default=list(ESTIMATORS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--dimensions", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    results = figure_2_results(arguments)
    print_figure_2(results)
    check_figure_2(results)
    draw_figure_2(results).savefig(output("figure_2.png"), dpi=130)
    figure_s1(arguments.resume)
    print(f"\nThe figures are {output('figure_2.png')} and figure_s1.png.")


if __name__ == "__main__":
    main()
