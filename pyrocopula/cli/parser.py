"""The commands and their flags. It imports nothing heavy, so that `--help` is instant."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from pyrocopula._version import __version__
from pyrocopula.cli.console import plain


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {plain(message)}. See '{self.prog} --help'.\n")


def _factors(text: str) -> int | str:
    return text if text == "auto" else _whole(0)(text)


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least}, not {text!r}")
        return int(text)

    return convert


def _address(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("is empty; give an address such as tcp://127.0.0.1:8786")
    return text


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, or an exit with help or with a one-line error."""
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else argv:
        # argparse would take -1e-3 and -1,2 for flags.
        if words[-1:] in (["--x"], ["--missing"], ["--bounds"], ["--censored"]) and re.match(
            r"-[\d.]", word
        ):
            words[-1] += f"={word}"
        else:
            words.append(word)
    args = _build_parser().parse_args(words or ["--help"])
    if "quiet" in args:
        args.progress = args.progress or (not args.quiet and sys.stderr.isatty())
    return args


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pyrocopula",
        description="Find how a table's columns depend on each other, and how that changes with x.",
        epilog="Start with 'pyrocopula demo'. 'pyrocopula COMMAND --help' lists a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"pyrocopula {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add_flags, purpose in (
        ("demo", _demo, "fit a simulated recording, and print the estimate beside the truth"),
        ("fit", _fit, "fit a table, and write the model, its edges, its entropy and figures"),
        ("pairwise", _pairwise, "test every pair of columns, and write their table and figures"),
        ("info", _model, "describe a saved model"),
        ("impute", _impute, "fill a table's gaps from a saved model, as a new CSV file"),
        ("sample", _sample, "draw rows from a saved model, as CSV"),
    ):
        about = f"{purpose[0].upper()}{purpose[1:]}."
        add_flags(commands.add_parser(name, help=purpose, description=about, allow_abbrev=False))
    return parser


def _seed(group: argparse._ActionsContainer) -> None:
    group.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="(default: 0)")


def _verbosity(group: argparse._ActionsContainer) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("-q", "--quiet", action="store_true", help="no progress; warnings are still printed")
    add("--progress", action="store_true", help="progress bars, even with no terminal")


def _model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="DIR_OR_MODEL", help="a folder from 'fit', or a model file"
    )


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("pyrocopula-demo"),
        metavar="DIR",
        help="folder for the table, the model and the figures (default: %(default)s)",
    )
    _seed(parser)
    _verbosity(parser)


def _sample(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    add = parser.add_argument
    add(
        "--x",
        action="append",
        metavar="VALUE",
        help="a number, date or label; A,B on a plane; or NAME=VALUE,NAME=VALUE for several "
        "covariates. Repeat it for more rows (default: drawn as in the fitted data)",
    )
    add("-n", type=_whole(1), default=1000, help="rows for each --x (default: %(default)s)")
    add("--given", action="append", metavar="COLUMN=VALUE", help="hold a column at a value")
    add("--out", type=Path, metavar="FILE", help="write here, not to standard output")
    _seed(parser)


def _impute(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a table with the model's columns and x")
    add("--out", type=Path, required=True, metavar="FILE", help="the filled copy; not the input")
    add("--statistic", choices=["mean", "median"], help="(default: a random draw)")
    _seed(parser)
    _verbosity(parser)
    _reading(parser)


def _pairwise(parser: argparse.ArgumentParser) -> None:
    model = _table(parser, "a quick one")
    model.add_argument(
        "--lag", type=_whole(1), metavar="N", help="test whether each column leads each by N rows"
    )
    model.add_argument(
        "--alpha", type=float, metavar="Q", help="false discovery rate for a search (default: 0.01)"
    )


def _fit(parser: argparse.ArgumentParser) -> None:
    add = _table(parser, "auto").add_argument
    add("--factors", type=_factors, metavar="N", help="hidden common causes (default: auto)")
    add("--history", action="store_const", const=True, help="let rows depend on those before")
    add("--structure", choices=["cvine", "rvine"], help="(default: cvine)")
    add("--order", action="append", metavar="A,B", help="the first roots of a C-vine")
    add("--weight", choices=["local", "tau"], help="what chooses the structure (default: local)")
    add("--max-trees", type=_whole(0), metavar="N", help="treat later trees as independent")
    add("--no-shrink", dest="shrink", action="store_const", const=False, help="drop weak edges")
    add("--draws", type=_whole(2), default=0, metavar="N", help="for a posterior band on entropy")


def _table(parser: argparse.ArgumentParser, search: str) -> argparse._ActionsContainer:
    """The flags of the commands that fit a table. Returns their group for the model."""
    parser.usage = "%(prog)s FILE --x COLUMN [--groups COLUMN] [--columns A,B] --out DIR [flags]"
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="CSV, TSV, Excel, Parquet, NPZ or NWB"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for results")

    data = parser.add_argument_group("data")
    add = data.add_argument
    add(
        "--x",
        action="append",
        metavar="COLUMN",
        help="a column, A,B for a plane, or a formula such as 'A + B'; none fits constants",
    )
    add("--adjust", action="append", metavar="A,B", help="covariates for the margins alone")
    add("--period", type=float, metavar="P", help="one turn of a cyclic x, such as 360")
    add("--columns", action="append", metavar="A,B", help="the variables; A,...,B is a range")
    add = data.add_mutually_exclusive_group().add_argument
    add("--groups", metavar="COLUMN", help="trials, or other groups of rows that are alike")
    add("--blocks", type=_whole(2), metavar="N", help="N runs of rows, in place of trials")

    model = parser.add_argument_group("model")
    add = model.add_argument
    add(
        "--margins",
        action="append",
        metavar="METHOD",
        help="fastkde (default), kernel, ranks, uniform, or a family such as student or poisson; "
        "COLUMN=METHOD for one column",
    )
    add(
        "--kinds",
        action="append",
        metavar="COLUMN=KIND",
        help="continuous, counts, binary, discrete, rounded or mixed (default: detected)",
    )
    add("--bounds", action="append", metavar="COLUMN=LOW:HIGH", help="either may be left empty")
    add("--censored", action="append", metavar="COLUMN=LOW:HIGH", help="detection limits, likewise")
    add("--missing", action="append", metavar="A,B", help="numbers that mark gaps, such as -999")
    add("--families", metavar="A,B", help="to select from, such as gaussian,clayton")
    add("--mixture", metavar="A+B", help="fit this on every edge, and select nothing")
    add("--select", choices=["auto", "greedy", "heuristic"], help=f"(default: {search})")
    add("--max-elements", type=_whole(1), metavar="N", help="the most families in one mixture")
    add("--folds", type=_whole(2), metavar="N", help="find each edge's gain by N refits")
    add("--no-serial", dest="serial", action="store_const", const=False, help="rows have no order")
    add("--grid-size", type=_whole(4), metavar="N", help="nodes along x (default: 128, plane: 32)")

    running = parser.add_argument_group("running")
    add = running.add_mutually_exclusive_group().add_argument
    add("--workers", type=_whole(1), metavar="N", help="local processes that fit edges")
    add("--scheduler", type=_address, metavar="ADDRESS", help="fit edges on this Dask cluster")
    add = running.add_mutually_exclusive_group().add_argument
    add("--checkpoint", type=Path, metavar="DIR", help="finished edges (default: OUT/checkpoint)")
    add("--no-checkpoint", action="store_true", help="keep nothing to resume from")
    _seed(running)
    _verbosity(running)
    _reading(parser)
    return model


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where the file itself does not tell").add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add("--header-row", type=_whole(0), metavar="N", help="row of the names, from 1; 0 for none")
    add("--last-row", type=_whole(1), metavar="N", help="last row of data, above any totals")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--dates", choices=["day-first", "month-first"], help="how to read 01/02/2024")
    add("--date-format", metavar="FORMAT", help="such as %%y-%%m-%%d, for dates of any other form")
    add("--encoding", metavar="NAME", help="such as cp1250")

    add = parser.add_argument_group("reading an NWB file").add_argument
    add("--bin-size", type=float, metavar="SECONDS", help="count spikes in bins of this length")
    add("--series", metavar="NAME", help="the series that holds the variables (default: the units)")
    add("--intervals", metavar="NAME", help="the times to keep (default: trials; '' keeps all)")
