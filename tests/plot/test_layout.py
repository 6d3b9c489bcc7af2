"""Every figure is drawn, and its text measured."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import pyrocopula as pc
from pyrocopula.distributions import VineStructure
from pyrocopula.gp.vine import VineGP
from pyrocopula.models.vine import fitted_vine
from pyrocopula.plot._text import shorten_all, wrap

ALONG_X = {
    "parameters": lambda c: pc.plot.parameters(c.pair, c.u, c.x),
    "density": lambda c: pc.plot.density(c.pair, c.u, c.x),
    "tau": lambda c: pc.plot.tau([c.pair, c.model.vine.pair(*c.model.vine.order[1:])]),
    "entropy": lambda c: pc.plot.entropy(c.pair, draws=4),
    "margins": lambda c: pc.plot.margins(c.model, c.data, c.x, columns=c.model.names[1:]),
}
OTHERS = {
    "whole entropy": lambda c: pc.plot.entropy(c.model, [20, 130], draws=0),
    "normal density": lambda c: pc.plot.density(c.pair, c.u, c.x, [0, 80, 160], scale="normal"),
    "history": lambda c: pc.plot.history(pc.fit_pair(c.u, c.x, blocks=20)),
    "matrix": lambda c: pc.plot.vine_matrix(c.model),
    "tuning": lambda c: pc.plot.tuning(c.model),
    "pairs": lambda c: pc.plot.pair_matrix(c.pairs, 50),
    "families": lambda c: pc.plot.families(c.model),
    "one family": lambda c: pc.plot.families(families="student"),
}


def faults(figure):
    """The texts that are clipped, that overlap, or that would be read as mathematics."""
    boxes = {}
    with pytest.MonkeyPatch.context() as patch:
        figure.draw_without_rendering()
        draw = Text.draw

        def measure(text, renderer):
            draw(text, renderer)
            if text.get_visible() and text.get_text().strip():
                boxes[text] = text.get_window_extent(renderer).padded(-0.5)

        patch.setattr(Text, "draw", measure)
        figure.set_layout_engine("none")
        figure.draw_without_rendering()
    inside = figure.bbox.contains
    found = [t for t, box in boxes.items() if not (inside(*box.p0) and inside(*box.p1))]
    found += [t for t in boxes if "$" in t.get_text() and t.get_parse_math()]
    return found + [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]


def test_the_measure_sees_each_kind_of_fault():
    figure = pyplot.figure()
    for place, text in ((0.5, "one"), (0.5, "two"), (0.99, "clipped"), (0.1, "$a$")):
        figure.text(place, place, text)
    assert len(faults(figure)) == 3


# The plots share one horizontal axis, so two of them try the kinds that differ only in its ticks.
@pytest.mark.parametrize(
    ("kind", "plot"),
    [
        *product(["none", "line", "labels", "plane", "sum"], ALONG_X),
        *product(["dates", "durations", "circle"], ["tau", "density"]),
    ],
)
def test_long_names_fit_for_every_kind_of_x(fitted, kind, plot):
    assert faults(ALONG_X[plot](fitted(kind))) == []


@pytest.mark.parametrize("plot", OTHERS)
def test_long_names_fit_in_the_other_plots(fitted, plot):
    assert faults(OTHERS[plot](fitted("line"))) == []


@pytest.mark.parametrize(("count", "named"), [(1, 0), (2, 1), (9, 8), (200, 100)])
def test_the_matrix_stays_readable(fitted, count, named):
    pair = fitted("line").pair
    names = tuple(f"the neuron number {k} of a long recording (ΔF/F)" for k in range(count))
    edges = {(0, k): pair.gp.edge for k in range(1, count)}
    structure = VineStructure.cvine(range(count))
    figure = pc.plot.vine_matrix(
        fitted_vine(
            VineGP(pair.basis, structure, edges), names, dict.fromkeys(edges, pair.gp.report), False
        )
    )
    assert faults(figure) == []
    labels = figure.axes[0].get_yticklabels() if count > 1 else []
    assert len({label.get_text() for label in labels}) == named
    assert all(label.get_fontsize() >= 5.5 for label in labels)


def test_many_labels_are_thinned():
    u, x = pc.simulate.mixture("gaussian", 1200)
    labels = pd.Series([f"stimulus {int(99.9 * value)}" for value in x])
    assert faults(pc.plot.parameters(pc.fit_pair(u, labels, mixture="gaussian"), u, labels)) == []


@pytest.mark.parametrize("offset, unit", [(1e9, 1), (0, 1e-9), (0, 1e9)])
def test_any_units_of_x_fit(offset, unit):
    u, x = pc.simulate.mixture("gaussian", 400)
    x = offset + unit * 100 * x
    pair = pc.fit_pair(u, x, mixture="gaussian")
    assert faults(pc.plot.density(pair, u, x)) + faults(pc.plot.parameters(pair)) == []


def test_shortened_names_stay_distinct_and_within_their_width():
    rng = np.random.default_rng(0)
    for width in (12, 16, 24, 40):
        names = {"".join(rng.choice(["a" * 15, " b", "\n", "c"], 6)) for _ in range(60)}
        short = shorten_all(names, width)
        assert len(set(short)) == len(names) and max(map(len, short)) <= width
        for name in names:
            lines = wrap(name, width).splitlines()
            assert len(lines) <= 2 and all(len(line) <= width for line in lines)
    assert "17" in shorten_all([f"{'a' * 40} {k} {'b' * 40}" for k in (17, 28)], 24)[0]
