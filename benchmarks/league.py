"""Held-out copula log-density beside constant copulas: `python -m benchmarks.league`.

Each table is dealt into four folds. Our margins are fitted to three, and every contestant gets the
same uniforms. The uniforms and the peers' scores are kept in `--cache`, so a rerun fits only our
copulas; delete that folder after a change to the margins. No default was chosen on the tables in
`SET_ASIDE`, which run only with `--aside` or by name.
"""

import argparse
import ast
import pickle
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from joblib import Parallel, delayed

import pyrocopula as pc
from benchmarks import real_tables
from benchmarks.peers import static
from benchmarks.real_tables import Case
from benchmarks.report import recording, table

FOLDS = 4
SET_ASIDE = ("stocks", "penguins", "CASchools", "Pima.te")
PEERS = {
    "Gaussian": static.gaussian,
    "Student": static.student,
    "parametric": partial(static.vine, families=static.ALL_PARAMETRIC),
    "tll": partial(static.vine, families=[pv.BicopFamily.tll]),
}
MORE = [
    Case("ISLR", "Auto", ["year"], ["mpg", "displacement", "horsepower", "weight", "acceleration"]),
    Case("ggplot2", "diamonds", ["carat"], ["depth", "table", "price", "x", "z"]),
    Case("AER", "CASchools", ["income"], ["english", "lunch", "calworks", "read", "math"]),
    Case("openintro", "bdims", ["age"], ["sho_gi", "wai_gi", "hip_gi", "thi_gi", "wgt", "hgt"]),
    Case("MASS", "Pima.te", ["age"], ["glu", "bp", "skin", "bmi", "ped"]),
]


class Table(NamedTuple):
    """`block` numbers the runs of rows that are held out together."""

    values: pd.DataFrame
    x: pd.DataFrame | pd.Series
    block: np.ndarray


def public(case: Case) -> Table:
    data = case.load()
    data = data[::27] if case.name == "diamonds" else data
    block = np.arange(len(data)) // case.block
    return Table(data[case.columns], data[case.x].squeeze(axis=1), block)


def odour() -> Table:
    """The first 12 cells, at every fourth frame of each trial."""
    data = pd.read_csv(recording("odor_calcium.csv.gz"))
    data = data[data["frame"] % 4 == 0]
    cells = data.drop(columns=["trial", "frame", "odor"]).iloc[:, :12]
    return Table(cells, data["frame"], pd.factorize(data["trial"])[0])


def stocks() -> Table:
    """The last 1,000 daily % log returns, in blocks of 20 days."""
    from skfolio.datasets import load_sp500_dataset

    returns = (100 * np.log(load_sp500_dataset()).diff())[-1000:].reset_index(drop=True)
    return Table(returns, pd.Series(returns.index, name="day"), returns.index.to_numpy() // 20)


TABLES: dict[str, Callable[[], Table]] = {
    **{case.name: partial(public, case) for case in (*real_tables.CASES, *MORE)},
    "odour": odour,
    "stocks": stocks,
}


def cached(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def uniforms(name: str, k: int) -> dict[str, Any]:
    """Fold k's training and test uniforms, with their x and blocks."""
    values, x, block = TABLES[name]()
    held = np.random.default_rng(1).permutation(block.max() + 1)[block] % FOLDS == k
    groups = block[~held] if block.max() + 1 < len(block) else None
    model = pc.fit(
        values[~held], x[~held], groups=groups, kinds="continuous", max_trees=0, workers=1
    )
    train, test = (
        model.transform(values[rows], x[rows]).to_numpy().clip(1e-10, 1 - 1e-10)
        for rows in (~held, held)
    )
    xs = {"x": x[~held].to_numpy(), "test_x": x[held].to_numpy()}
    return {"train": train, "test": test, **xs, "groups": groups, "block": block[held]}


def covered(vine: pc.VineModel, u: np.ndarray, x: np.ndarray) -> np.ndarray:
    """For some rows, the share of their values within their 90% interval given the others."""
    rows = np.unique(np.linspace(0, len(u) - 1, 3000 // u.shape[1] ** 2).astype(int))
    u, x = u[rows], x[rows]
    bounds = (vine.predict(u, k, x, quantiles=[0.05, 0.95]).to_numpy() for k in range(u.shape[1]))
    return np.mean([(b[:, 0] <= u[:, k]) & (u[:, k] <= b[:, 1]) for k, b in enumerate(bounds)], 0)


def fold(name: str, k: int, cache: Path, options: dict[str, Any], cover: bool) -> pd.DataFrame:
    """Each held-out row's log-density under every contestant."""
    warnings.simplefilter("ignore", pc.CopulaWarning)
    data = cached(cache / f"{name}-{k}-uniforms", lambda: uniforms(name, k))
    train, test = data["train"], data["test"]
    scores = {
        peer: cached(cache / f"{name}-{k}-{peer}", partial(score, train, test))
        for peer, score in PEERS.items()
    }
    start = time.process_time()
    vine = pc.fit_vine(train, data["x"], groups=data["groups"], workers=1, **options)
    seconds = (time.process_time() - start) / len(test)
    ours = {"ours": vine.log_prob(test, data["test_x"]), "seconds": seconds}
    ours |= {"covered": covered(vine, test, data["test_x"]).mean()} if cover else {}
    return pd.DataFrame({"table": name, "block": data["block"], **ours, **scores})


def standing(rows: pd.DataFrame) -> dict[str, Any]:
    """Mean scores, and our lead over the best peer with its paired standard error."""
    means = rows[["ours", *PEERS]].mean()
    lead = rows["ours"] - rows[means[list(PEERS)].idxmax()]
    error = np.sqrt(np.square((lead - lead.mean()).groupby(rows["block"]).sum()).sum()) / len(rows)
    others = {"CPU s": rows["seconds"].sum()}
    others |= {"covered": rows["covered"].mean()} if "covered" in rows else {}
    return {"table": rows["table"].iloc[0], **means, "lead": lead.mean(), "s.e.": error, **others}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(TABLES)}")
    parser.add_argument("--aside", action="store_true", help="run the set-aside tables too")
    parser.add_argument("--cover", action="store_true", help="check predicted 90%% intervals")
    parser.add_argument("--folds", type=int, default=FOLDS, help="run only the first folds")
    parser.add_argument("--options", type=ast.literal_eval, default={}, help="for fit_vine")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), "league"))
    given = parser.parse_args()
    given.cache.mkdir(mode=0o700, exist_ok=True)
    names = given.tables or [name for name in TABLES if given.aside or name not in SET_ASIDE]
    folds = Parallel(given.jobs)(
        delayed(fold)(name, k, given.cache, given.options, given.cover)
        for name in names
        for k in range(given.folds)
    )
    found = pd.DataFrame(
        [standing(rows) for _, rows in pd.concat(folds).groupby("table", sort=False)]
    )
    table("The copula's held-out nats a row, and our lead over the best peer", found)
    for title, part in (("All", found), ("Set aside", found[found["table"].isin(SET_ASIDE)])):
        if len(part):
            print(
                f"{title}: ahead on {(part['lead'] > 0).sum()} of {len(part)}, by "
                f"{part['lead'].mean():.3f} on average; the worst lead is "
                f"{(part['lead'] / part['s.e.']).min():.1f} standard errors."
            )


if __name__ == "__main__":
    main()
