"""What `fit` and `pairwise` share: from flags to a table, its options, and workers."""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import pandas as pd

from pyrocopula.cli import console, results
from pyrocopula.cli.lists import by_column, column_list
from pyrocopula.data import Table
from pyrocopula.tables.body import ReadOptions
from pyrocopula.tables.cells import SOURCE
from pyrocopula.tables.files import read_numbered
from pyrocopula.tables.names import find_column
from pyrocopula.tables.split import split_table
from pyrocopula.tables.terms import checked_terms, columns_of, is_formula

# Flags that `pyrocopula.fit` takes under the same name.
_PASSED_ON = """blocks folds period grid_size mixture select structure weight max_trees alpha
    max_elements factors history lag shrink serial workers seed progress"""
_CONNECT_SECONDS = 15


@contextmanager
def fitted(args: argparse.Namespace, fit: Callable[..., Any]) -> Iterator[tuple[Any, Table]]:
    """What `fit` returns, and its table. Save it within the block, while any cluster is open."""
    table = _read(args)
    options = _options(args, list(table.values))
    results.make_folder(args.out)
    results.check_not_a_result(args.file, args.out, args.command)
    checkpoint = None if args.no_checkpoint else args.checkpoint or args.out / "checkpoint"
    resume = f"Finished edges are kept in {checkpoint}: run the same command again to resume."
    with on_failure(resume if checkpoint else None, KeyboardInterrupt, MemoryError, OSError):
        if not args.quiet:
            rows, columns = table.values.shape
            console.tell(f"Fitting {columns} column{'s' * (columns != 1)} of {rows:,} rows.")
        with _executor(args.scheduler) as executor:
            groups = (
                table.groups
                if table.groups is None
                else pd.Series(table.groups, table.values.index, name=args.groups)
            )
            options |= {"groups": groups, "executor": executor, "checkpoint": checkpoint}
            if table.terms is not None:
                options |= {"terms": table.terms, "adjust": table.adjust}
            result = fit(table.labelled(), table.x, **options)
            # The fit saw only the table, and not how its rows were made.
            of_rows = {flag: getattr(args, flag) for flag in ("bin_size", "series", "intervals")}
            result.provenance["options"] |= {k: v for k, v in of_rows.items() if v is not None}
            yield result, table


@contextmanager
def on_failure(note: str | None, *kinds: type[BaseException]) -> Iterator[None]:
    """Tell the user what was not lost."""
    try:
        yield
    except kinds as error:
        if note:
            error.add_note(note)
        raise


def read_file(args: argparse.Namespace) -> pd.DataFrame:
    day_first = None if args.dates is None else args.dates == "day-first"
    flags = vars(args) | {"day_first": day_first}
    options = ReadOptions(**{field.name: flags.get(field.name) for field in fields(ReadOptions)})
    return read_numbered(args.file, options)


def _read(args: argparse.Namespace) -> Table:
    data = read_file(args)
    # Parquet keeps an index, such as the date.
    has_index = SOURCE not in data.attrs and not isinstance(data.index, pd.RangeIndex)
    index = [str(name or "index") for name in data.index.names if name not in data] * has_index
    names = [str(name) for name in data.columns]
    known = names + index
    groups = find_column(args.groups, known) if args.groups is not None else None
    (x, terms), (adjust, formula) = (_covariates(texts, known) for texts in (args.x, args.adjust))
    taken = [*(x or ()), *(adjust or ()), *columns_of(checked_terms(terms, known))]
    taken += columns_of(checked_terms(formula, known))
    columns = column_list(args.columns, known, [*taken, groups]) if args.columns else None
    return split_table(data, x, groups, columns, terms=terms, adjust=formula or adjust)


def _covariates(texts: list[str] | None, known: list[str]) -> tuple[list[str] | None, str | None]:
    """The columns that a flag lists, or else its formula."""
    if not texts:
        return None, None
    if any(is_formula(text, known) for text in texts):
        return None, " + ".join(texts)
    return column_list(texts, known), None


def _options(args: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    """The keyword arguments of `fit` that were given as flags. The rest keep its defaults."""
    options: dict[str, Any] = {name: getattr(args, name, None) for name in _PASSED_ON.split()}
    options = {name: value for name, value in options.items() if value is not None}
    if args.columns:
        options["columns"] = names
    if args.families is not None:
        options["families"] = [name.strip() for name in args.families.split(",")]
    if getattr(args, "order", None):
        options["order"] = column_list(args.order, names)
    if args.missing:
        options["missing"] = [code for text in args.missing for code in text.split(",")]
    for name in ("margins", "kinds", "bounds", "censored"):
        if getattr(args, name):
            common, settings = by_column(getattr(args, name), names)
            options[name] = settings if common is None else dict.fromkeys(names, common) | settings
    for name in options.keys() & {"bounds", "censored"}:
        options[name] = {k: [end or None for end in v.split(":")] for k, v in options[name].items()}
    return options


@contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'pyrocopula[dask]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that "
            "'dask scheduler' printed."
        ) from None
    with client:
        if not client.nthreads():
            console.tell(
                f"warning: The scheduler at {address} has no workers yet. Waiting for one."
            )
        yield client.get_executor(pure=False)
