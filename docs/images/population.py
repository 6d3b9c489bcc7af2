"""Run the README's analysis, and draw its figure: python -m docs.images.population"""

from pathlib import Path

import numpy as np
import pandas as pd

import pyrocopula as pc
from benchmarks.report import recording

data = pd.read_csv(recording("head_direction_spikes.csv.gz"))
pairs = pc.pairwise(data, x="angle", period=2 * np.pi)
model = pc.fit(data, x="angle", period=2 * np.pi)
print(pairs, pairs.p_varies, model, sep="\n")

pc.plot.loadings(model, factors=3).savefig(Path(__file__).with_suffix(".png"), dpi=80)
