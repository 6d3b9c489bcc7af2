"""Where figures go: the user's axes, pyplot, and a notebook."""

import pickle

import matplotlib
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from nbclient import NotebookClient

import pyrocopula as pc


def one_factor(case):
    lower, upper = case.model.intervals(case.data, case.x)
    return pc.fit_vine(upper, case.x, lower=lower, factors=1, max_trees=0)


PLOTS = {
    "parameters": (4, lambda c, **ax: pc.plot.parameters(c.pair, c.u, c.x, **ax)),
    "density": (4, lambda c, **ax: pc.plot.density(c.pair, c.u, c.x, **ax)),
    "entropy": (1, lambda c, **ax: pc.plot.entropy(c.pair, draws=0, **ax)),
    "margins": (6, lambda c, **ax: pc.plot.margins(c.model, c.data, c.x, **ax)),
    "tau": (1, lambda c, **ax: pc.plot.tau(c.pair, **ax)),
    "tuning": (3, lambda c, **ax: pc.plot.tuning(c.model, **ax)),
    "pair_matrix": (1, lambda c, **ax: pc.plot.pair_matrix(c.pairs, **ax)),
    "mean_tau": (1, lambda c, **ax: pc.plot.mean_tau(c.pairs, **ax)),
    "loadings": (1, lambda c, **ax: pc.plot.loadings(one_factor(c), **ax)),
    "history": (1, lambda c, **ax: pc.plot.history(c.pair, **ax)),
    "vine_matrix": (1, lambda c, **ax: pc.plot.vine_matrix(c.model, **ax)),
    "families": (11, lambda c, **ax: pc.plot.families(c.model, **ax)),
}


def test_every_plot_is_listed():
    assert {*PLOTS, "forecast"} == set(pc.plot.__all__)  # That one needs a history.


@pytest.mark.parametrize("name", PLOTS)
def test_given_axes_are_used_and_nothing_else_changes(fitted, name):
    (count, plot), case = PLOTS[name], fitted("line")
    figure = Figure(figsize=(4 * count, 8))
    axes = figure.subfigures(2)[0].subplots(1, count)
    before = matplotlib.get_backend(), dict(matplotlib.rcParams)
    assert plot(case, ax=axes) is figure
    assert all(ax.has_data() for ax in np.ravel(axes)) and pyplot.get_fignums() == []
    assert (matplotlib.get_backend(), dict(matplotlib.rcParams)) == before
    with pytest.raises(ValueError, match=f"has {count} panel.*ax holds 12"):
        plot(case, ax=Figure().subplots(12))


def test_a_new_figure_is_one_that_pyplot_shows_and_pickle_copies(fitted):
    figure = pc.plot.parameters(fitted("line").pair)
    assert pyplot.get_fignums() == [figure.number]
    assert len(pickle.loads(pickle.dumps(figure)).axes) == len(figure.axes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: pc.plot.parameters(c.model), r"vine\.pair\(first, second\), not JointModel"),
        (lambda c: pc.plot.parameters(c.pair, x=c.x), "needs u too"),
        (lambda c: pc.plot.parameters(c.pair, c.u), "pass x"),
        (lambda c: pc.plot.parameters(c.pair, c.u[:3], c.x[:3]), "3 complete rows"),
        (lambda c: pc.plot.parameters(c.pair, ax="left"), "must be matplotlib axes"),
        (lambda c: pc.plot.density(c.pair, c.data, c.x), r"must lie in \[0, 1\]"),
        (lambda c: pc.plot.density(c.pair, c.u, c.x, scale="log"), "'uniform', 'normal'"),
        (lambda c: pc.plot.density(c.pair, c.u, c.x, range(0, 161, 4)), "40 panels"),
        (lambda c: pc.plot.entropy(c.data), "or an Estimate, not DataFrame"),
        (lambda c: pc.plot.entropy(c.pair.entropy(5.0), c.x), "holds its own x"),
        (lambda c: pc.plot.tau([c.pair] * 13), "1 to 12 pairs"),
        (lambda c: pc.plot.tau([c.pair, pc.PairModel("frank")]), "different kinds of x"),
        (lambda c: pc.plot.tuning(c.pair), "not PairModel"),
        (lambda c: pc.plot.pair_matrix(c.model), "the result of pairwise"),
        (lambda c: pc.plot.pair_matrix(c.pairs, [1, 2]), "one value of x"),
        (lambda c: pc.plot.vine_matrix(c.pair), "not PairModel"),
        (lambda c: pc.plot.families(["gaussian"]), "families="),
        (lambda c: pc.plot.history(pc.PairModel("frank")), "no history"),
        (lambda c: pc.plot.margins(c.model, c.data, c.x, columns="nose"), "nose"),
        (lambda c: pc.plot.margins(c.model.margins[c.model.names[0]], c.u.iloc[:, 0]), "pass x"),
        (lambda c: pc.plot.margins(c.model, c.data, c.x, columns=[]), "columns is empty"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_no_figure(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted("line"))
    assert pyplot.get_fignums() == []


def test_a_notebook_shows_each_figure_once(monkeypatch, tmp_path):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    plot = "pc.plot.families(families='frank'{})"
    sources = [
        "import pyrocopula as pc\n" + plot.format(""),
        "figure = " + plot.format(""),
        "figure",
        plot.format("") + ";",
        f"display({plot.format('')})",
        "from matplotlib import pyplot\n" + plot.format(", ax=pyplot.subplots()[1]"),
        plot.format("") + "\npyplot.show()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [sum("image/png" in o.get("data", {}) for o in cell.outputs) for cell in notebook.cells]
    assert shown == [1] * len(sources)
