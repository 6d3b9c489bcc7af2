"""`pyrocopula sample`: draw rows from a saved model."""

import argparse
import csv
import io
import sys
from typing import Any

import numpy as np
import pandas as pd

import pyrocopula as pc
from pyrocopula import limits
from pyrocopula.checks import listing
from pyrocopula.cli import console, results
from pyrocopula.cli.info import model_file
from pyrocopula.cli.lists import by_column
from pyrocopula.covariates import Basis
from pyrocopula.covariates.continuous import seconds
from pyrocopula.information.candidates import axes_of
from pyrocopula.tables.dates import read_dates
from pyrocopula.tables.names import matching_columns, write_csv


def run(args: argparse.Namespace) -> None:
    file = model_file(args.model)
    if args.out is not None:
        results.check_not_the_input(file, args.out.expanduser())
    model = pc.load(file)
    basis = model.basis
    limits.check_size(args.n * len(args.x or [None]), len(model.names))
    given = _given(args.given, model) if args.given else None
    if basis.is_constant:
        if args.x:
            raise ValueError("This model was fitted with no x. Leave --x out.")
        table = pd.DataFrame(model.sample(n=args.n, given=given, seed=args.seed))
    else:
        if args.x:
            x = _typed_x(basis, args.x).repeat(args.n)
        else:
            x = basis.decode(basis.draw(args.n, np.random.default_rng([args.seed, 1])))
        table = pd.DataFrame(model.sample(x, given=given, seed=args.seed))
        table = table.set_axis(x.set_names(list(basis.names)))
    if all(isinstance(name, int) for name in model.names):
        table = table.rename(columns=lambda name: f"u{name + 1}")
    if args.out is not None:
        write_csv(table, args.out)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    with console.open_pipe(sys.stdout) as stream:
        write_csv(table, stream)


def _number(text: str, what: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(f"{what} must be a finite number, such as 2.5, not {text!r}.")
    return value


def _given(texts: list[str], model: Any) -> dict[Any, float | str]:
    names, margins = model.names, getattr(model, "margins", {})
    labelled = {name for name, margin in margins.items() if margin.fitted.column.levels}
    printed = {f"u{name + 1}" if isinstance(name, int) else name: name for name in names}
    common, settings = by_column(texts, list(printed))
    if common is not None:
        raise ValueError(f"--given takes COLUMN=VALUE, such as {next(iter(printed))}=0.5.")
    return {
        printed[name]: text if name in labelled else _number(text, f"--given {name}")
        for name, text in settings.items()
    }


def _typed_x(basis: Basis, texts: list[str]) -> pd.Index:
    """The values of --x, as the kinds of covariate that the model was fitted on."""
    names, bases = basis.names, dict(reversed(axes_of(basis)))
    rows = [_settings(text, basis) for text in texts]
    if sum(map(len, rows)) == len(names):  # such as --x position=50 --x speed=10
        rows = [{name: text for row in rows for name, text in row.items()}]
    if absent := [name for name in names if any(name not in row for row in rows)]:
        example = ",".join(f"{name}=..." for name in names)
        raise ValueError(f"--x has no value for {listing(absent)}. Write --x {example}")
    columns = [_typed(bases[name], name, [row[name] for row in rows]) for name in names]
    return pd.MultiIndex.from_arrays(columns, names=names) if len(names) > 1 else columns[0]


def _settings(text: str, basis: Basis) -> dict[str, str]:
    """From `position=50,odor=A`, or from the bare values in the covariates' order."""
    names = list(basis.names)
    if matching_columns(text.partition("=")[0], names) and "=" in text and not basis.is_value(text):
        bare, settings = by_column([text], names)
        if bare is not None:
            raise ValueError(f"--x takes NAME=VALUE for each of {listing(names)}, not {bare!r}.")
        return settings
    values = [text] if len(names) == 1 else next(csv.reader([text.replace("\n", " ")]), [])
    if len(values) != len(names):
        example = ",".join(f"{name}=..." for name in names)
        raise ValueError(f"--x takes {len(names)} values, with commas between: --x {example}")
    return dict(zip(names, values, strict=True))


def _typed(basis: Basis, name: str, texts: list[str]) -> pd.Index:
    what = f"--x ({name})"
    if basis.is_labels:
        return pd.Index([_label(text, basis) for text in texts])
    clock = getattr(basis, "clock", None)
    if clock is None:
        return pd.Index([_number(text, what) for text in texts])
    return pd.Index([_time(text, clock, what) for text in texts])


def _label(text: str, basis: Basis) -> Any:
    labels = basis.decode(basis.nodes).tolist()
    found = matching_columns(text, labels)
    if len(found) != 1:
        raise ValueError(f"--x must be one of {listing(labels)}, not {text!r}.")
    return found[0]


def _time(text: str, clock: str, what: str) -> Any:
    try:
        times = read_dates(pd.Series([text]))
    except ValueError:
        times = None
    if times is None or (times.dtype.kind == "m") != (clock == "duration"):
        example = "01:30:00" if clock == "duration" else "2024-01-31 or '2024-01-31 09:30'"
        raise ValueError(f"{what} must be written like {example}, not {text!r}.")
    time = times[0]
    if clock == "duration":
        return time
    zone = None if clock == "naive" else clock
    if time.tz is not None:
        return time.tz_convert(zone)
    seconds(times, clock)  # Explains a time that the clocks skip or repeat.
    return time.tz_localize(zone)
