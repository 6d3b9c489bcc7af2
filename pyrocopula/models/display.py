"""How models and results show themselves, in a repr and in a notebook."""

import html

import pandas as pd

from pyrocopula.covariates import Basis

_MAX_ROWS = 20


def along(basis: Basis) -> str:
    """For a repr: what the parameters depend on."""
    names = basis.label if len(basis.terms) > 1 else " and ".join(basis.names)
    return "constant" if basis.is_constant else f"along {names}"


def html_summary(title: str, table: pd.DataFrame) -> str:
    """A title and the top of a table, with all text escaped."""
    body = table.head(_MAX_ROWS).to_html(index=False, escape=True, float_format="{:.4f}".format)
    more = f"<p>and {len(table) - _MAX_ROWS} more rows</p>" if len(table) > _MAX_ROWS else ""
    # Without these classes, MathJax would typeset names that contain dollar signs.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<p><code>{html.escape(title)}</code></p>{body}{more}</div>"
