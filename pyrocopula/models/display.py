"""How fitted objects appear in notebooks."""

import html

import pandas as pd

_MAX_ROWS = 20


def html_summary(title: str, table: pd.DataFrame) -> str:
    """A title and the top of a table, with all text escaped."""
    body = table.head(_MAX_ROWS).to_html(index=False, escape=True, float_format="{:.4f}".format)
    more = f"<p>and {len(table) - _MAX_ROWS} more rows</p>" if len(table) > _MAX_ROWS else ""
    # Without these classes, MathJax would typeset names that contain dollar signs.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<p><code>{html.escape(title)}</code></p>{body}{more}</div>"
