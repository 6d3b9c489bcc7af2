"""Time one fit by `copulagp`, as a black box, in that package's own environment.

Usage: python copulagp_fit.py DATA.npz MIXTURE
DATA holds `u` and `x` (scaled to [0, 1]). The last line printed is the result, as JSON.
"""

import json
import resource
import sys
import time

import numpy as np
import torch
from copulagp import bvcopula

# Its rotations are the paper's, whose 90° is our 270°.
LIKELIHOODS = {
    "gaussian": bvcopula.GaussianCopula_Likelihood,
    "clayton_270": lambda: bvcopula.ClaytonCopula_Likelihood(rotation="90°"),
}


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    data = np.load(sys.argv[1])
    x, u = (torch.tensor(data[name], dtype=torch.float32) for name in ("x", "u"))
    likelihoods = [LIKELIHOODS[name]() for name in sys.argv[2].split("+")]
    start = time.perf_counter()
    waic, _ = bvcopula.infer(likelihoods, x, u, device=torch.device("cpu"))
    seconds = time.perf_counter() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": seconds, "megabytes": megabytes, "waic": float(waic)}))


if __name__ == "__main__":
    main()
