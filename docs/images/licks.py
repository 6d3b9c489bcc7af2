"""Answer the README's question, and draw its figure: python -m docs.images.licks"""

from pathlib import Path

import pandas as pd
from matplotlib import pyplot as plt

import pyrocopula as pc
from benchmarks.report import recording

data = pd.read_csv(recording("v1_pairs_uniform.csv")).rename(columns={"position": "position (cm)"})
pair = pc.fit_pair(data[["licks", "neuron_60"]], data["position (cm)"], groups=data["trial"])
print(pair.summary().T, pair.contrast(60, 130), sep="\n")

figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
pc.plot.tau(pair, ax=ax)
ax.axvspan(120, 140, color="0.92", zorder=0)
ax.text(130, 0.9, "reward", ha="center", transform=ax.get_xaxis_transform())
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
