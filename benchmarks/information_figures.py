"""The drawings of `benchmarks.information`."""

from matplotlib.figure import Figure

from benchmarks.information_cases import CASES

TITLES = {"A": "A: Gaussian", "B": "B: Student-t", "C": "C: Gaussian, morphed"}
STYLES = {
    "truth": {"color": "0.7", "linewidth": 6, "zorder": 1},
    "integrated": {"color": "tab:red"},
    "estimated": {"color": "tab:red", "linestyle": "--"},
    "held_out": {"color": "tab:red", "linestyle": ":"},
    "KSG": {"color": "tab:green"},
    "BI-KSG": {"color": "tab:orange"},
    "MINE 100": {"color": "tab:blue"},
    "MINE 500": {"color": "tab:purple"},
}


def draw_figure_2(results):
    """Samples, H(U | X) and I(X; U) for each case. Bars are standard errors over repeats."""
    cases = results.groupby("case")
    figure = Figure(figsize=(2 + 3.6 * len(cases), 10), layout="constrained")
    columns, lines = figure.subplots(3, len(cases), squeeze=False).T, {}
    for (case, part), (samples, *curves) in zip(cases, columns, strict=True):
        u, x = CASES[case](5000, 2)
        for rows, label, colour in ((x < 0.1, "x < 0.1", "0.6"), (x > 0.9, "x > 0.9", "navy")):
            lines[label] = samples.scatter(*u[rows].T, s=4, color=colour)
        samples.set(title=TITLES[case], xlabel="u₁", ylabel="u₂")
        for axes, column, name in zip(curves, "HI", ("H(U | X)", "I(X; U)"), strict=True):
            for label, own in part.dropna(subset=column).groupby("estimator"):
                values = own.groupby("dimensions")[column].agg(["mean", "sem"]).fillna(0)
                lines[label] = axes.errorbar(values.index, *values.T.to_numpy(), **STYLES[label])
            axes.set(xlabel="dimensions", ylabel=f"{name}, bits", xticks=part.dimensions.unique())
    labels = [label for label in ("x < 0.1", "x > 0.9", *STYLES) if label in lines]
    figure.legend([lines[label] for label in labels], labels, loc="outside right center")
    return figure


def draw_figure_s1(known):
    """Entropy and its error, against ρ at 20 dimensions and against dimensions at ρ = 0.99."""
    figure = Figure(figsize=(9, 7), layout="constrained")
    wide, strong = known[known.dimensions == 20], known[known.rho == 0.99]
    panels = (
        (wide, 1 - wide.rho, "1 − ρ", "20 dimensions"),
        (strong, strong.dimensions, "dimensions", "ρ = 0.99"),
    )
    for (part, along, name, title), (top, bottom) in zip(
        panels, figure.subplots(2, 2, sharex="col").T, strict=True
    ):
        top.plot(along, part.truth, label="truth", **STYLES["truth"])
        top.plot(along, part["by edge"], "o", color="tab:red", label="by edge")
        top.plot(along, part["BI-KSG"], label="BI-KSG", **STYLES["BI-KSG"])
        allowed = 0.01 * part.dimensions
        bottom.fill_between(along, -allowed, allowed, color="0.9", label="0.01 a dimension")
        for way, colour in (("whole vine", "tab:blue"), ("by edge", "tab:red")):
            error, bars = part[way] - part.truth, 3 * part[f"{way} mc_se"]
            bottom.errorbar(along, error, bars, fmt="o", color=colour, label=f"{way}, ± 3 mc_se")
        top.set(title=title, ylabel="H(U), bits")
        bottom.set(xlabel=name, ylabel="error, bits")
        if name == "dimensions":
            bottom.set_xticks(along)
            top.legend()
            bottom.legend(loc="upper left")
        else:
            bottom.set(xscale="log", xlim=(1.4, 7e-4))
    return figure
