"""Draw the README's figure: python docs/images/overview.py"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import pyrocopula as pc

POSITION = "position (cm)"
STRETCHES = {(25, 55): "#0072B2", (105, 135): "#D55E00"}

data = pc.simulate.recording().rename(columns={"position": POSITION})
model = pc.fit(data, x=POSITION, groups="trial")
u, track = model.transform(data), np.linspace(0.5, 159.5, 128)

figure = plt.figure(figsize=(11, 3.7), layout="constrained")
figure.get_layout_engine().set(wspace=0.05)
axes = figure.subplot_mosaic("acd;bcd", width_ratios=[1, 2.6, 2.6])

for name, ((start, end), colour) in zip("ab", STRETCHES.items(), strict=True):
    rows = u[data[POSITION].between(start, end)]
    axes[name].plot(rows["cell_1"], rows["cell_2"], ".", color=colour, markersize=2.5, mew=0)
    axes[name].set(xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1), aspect="equal", ylabel="cell 2")
    axes[name].set_title(f"{start} to {end} cm", fontsize="medium", color=colour)
    axes["c"].axvspan(start, end, color=colour, alpha=0.07, linewidth=0)
axes["b"].set_xlabel("cell 1")

curves = model.vine.pair("cell_1", "cell_2").curves(track)
rho, lower, upper = (curves[f"gaussian.rho{end}"] for end in ("", "_lower", "_upper"))
axes["c"].axhline(0, color="0.5", linewidth=0.6)
axes["c"].fill_between(track, lower, upper, color="#0072B2", alpha=0.2, linewidth=0)
axes["c"].plot(track, rho, color="#0072B2", label="fit")
axes["c"].plot(
    track, pc.simulate.recording_copula(track).pair_copulas[0, 1].rho, "k:", label="truth"
)
axes["c"].set(xlabel=POSITION, ylabel="correlation", title="How two cells depend on each other")
axes["c"].margins(x=0.01)
axes["c"].legend(frameon=False, loc="upper right")

pc.plot.entropy(model.vine, track, ax=axes["d"])
axes["d"].plot(track, pc.simulate.recording_entropy(track), "k:")
axes["d"].set_title("The dependence among all five signals")
axes["d"].get_legend().remove()
for name in "cd":
    axes[name].set_xticks(range(0, 161, 40))
    axes[name].spines[["top", "right"]].set_visible(False)

figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
