"""`pyrocopula fit`: from a file to a saved model, its tables and its figures."""

import argparse

import pandas as pd

import pyrocopula as pc
from pyrocopula.cli import console, results
from pyrocopula.cli.info import MODEL_FILE, describe
from pyrocopula.cli.table import fitted, on_failure
from pyrocopula.covariates.basis import broadcast_table
from pyrocopula.data import Table
from pyrocopula.plot._views import views

_SHOWN_ROWS = 25


def run(args: argparse.Namespace) -> None:
    with fitted(args, pc.fit) as (model, table):
        model.save(args.out / MODEL_FILE)
    with on_failure(f"The model is saved as {args.out / MODEL_FILE}.", BaseException):
        _report(model, table, args)
    if not args.quiet:
        tables = "edges.csv, " + "loadings.csv, " * bool(model.vine.factors)
        console.tell(f"Wrote {MODEL_FILE}, {tables}entropy.csv and figures into {args.out}.")


def _report(model: "pc.JointModel", table: Table, args: argparse.Namespace) -> None:
    results.write_edges(model, args.out)
    describe(model, _SHOWN_ROWS)
    basis, common = model.vine.basis, {"seed": args.seed, "progress": args.progress}
    x = None if basis.is_constant else basis.decode(basis.support)
    if len(basis.terms) > 1:
        lines = (
            broadcast_table(at) for view in views(basis, most=129) for at in view.lines.values()
        )
        x = pd.concat(lines, ignore_index=True)
    entropy = model.vine.entropy(x, draws=args.draws, **common)
    results.write_entropy(entropy, args.out)
    if x is None:
        console.show("", f"Copula entropy {entropy}")
    elif args.history:
        console.show("", f"Entropy rate {model.entropy(**common)}")
    else:
        console.show("", f"Mutual information {model.mutual_information(**common)}")
    results.write_figures(model, entropy, table, args.out, args.draws)
