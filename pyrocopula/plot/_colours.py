"""Colours that colour-blind readers can tell apart."""

from typing import Any

# Okabe and Ito's palette, without its yellow, which is faint on white.
BLUE, VERMILION, *_ = PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY, PALE_GREY = "#777777", "#ECECEC"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

_DASHES = ("-", "--", "-.", ":")


def line_style(number: int) -> dict[str, Any]:
    """A colour and a dash, so that lines differ in grey print too. Twelve are distinct."""
    return {"color": PALETTE[number % len(PALETTE)], "linestyle": _DASHES[number % len(_DASHES)]}
