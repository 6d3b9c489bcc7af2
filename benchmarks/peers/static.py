"""pyvinecopulib's static (constant-parameter) selection, as a peer."""

import numpy as np
import pyvinecopulib as pv

PAPER_FAMILIES = [
    getattr(pv.BicopFamily, name) for name in ("indep", "gaussian", "frank", "clayton", "gumbel")
]
ALL_PARAMETRIC = pv.families.parametric


def select_pair(u: np.ndarray, families: list, threads: int = 1) -> pv.Bicop:
    controls = pv.FitControlsBicop(family_set=families, num_threads=threads)
    return pv.Bicop.from_data(np.asfortranarray(u), controls=controls)


def select_vine(u: np.ndarray, families: list, threads: int = 1) -> pv.Vinecop:
    controls = pv.FitControlsVinecop(family_set=families, num_threads=threads)
    return pv.Vinecop.from_data(np.asfortranarray(u), controls=controls)


def mean_log_density(model: pv.Bicop | pv.Vinecop, u: np.ndarray) -> float:
    return model.loglik(np.asfortranarray(u)) / len(u)
