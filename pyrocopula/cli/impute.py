"""`pyrocopula impute`: fill a table's gaps from a saved model."""

import argparse

import pyrocopula as pc
from pyrocopula.cli import console, results
from pyrocopula.cli.info import model_file
from pyrocopula.cli.table import read_file
from pyrocopula.tables.cells import SOURCE
from pyrocopula.tables.names import write_csv


def run(args: argparse.Namespace) -> None:
    file, out = model_file(args.model), args.out.expanduser()
    for source in (file, args.file.expanduser()):
        results.check_not_the_input(source, out)
    model = pc.load(file)
    if not isinstance(model, pc.JointModel):
        raise ValueError(
            f"{file} holds a copula with no margins. Use a model from 'pyrocopula fit'."
        )
    data = read_file(args)
    filled = model.impute(data, statistic=args.statistic, seed=args.seed)
    write_csv(filled.reset_index(drop=True) if SOURCE in data.attrs else filled, out)
    if not args.quiet:
        console.tell(f"Wrote {len(filled):,} rows to {out}.")
