from functools import partial

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from pyrocopula.covariates import infer_basis
from pyrocopula.groups import assign_folds, group_codes


def folds_of(trials, x, count=5):
    basis, codes = infer_basis(x), group_codes(trials, None, len(x))
    return assign_folds(codes, count, partial(basis.bins, basis.encode(x)))


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.sampled_from("abcde"), min_size=3, max_size=60), st.integers(2, 5))
def test_each_labels_trials_are_shared_evenly_however_they_are_spelled(stimuli, count):
    x, trials = np.repeat(["a", "b", *stimuli], 3), np.arange(3 * len(stimuli) + 6) // 3
    folds = folds_of(trials, x, count)
    assert (folds.reshape(-1, 3) == folds[::3, None]).all()
    shares = pd.crosstab(x[::3], folds[::3]).to_numpy()
    assert shares.shape[1] == count
    assert np.ptp(shares, axis=1).max() <= 1 >= np.ptp(shares.sum(0))
    respelled = np.array([chr(300 - ord(label)) for label in x])
    assert (folds_of([f"t{-t}" for t in trials], respelled, count) == folds).all()


def test_every_fold_sees_every_angle_of_a_cycle():
    trials = np.arange(200).repeat(2)
    angles = 9.0 * (trials % 40)
    assert (pd.crosstab(angles, folds_of(trials, angles)) == 2).all(axis=None)


def test_trials_that_span_x_and_blocks_of_time_are_dealt_in_turn():
    trials, time = np.arange(2000) // 100, np.arange(2000.0)
    assert (folds_of(trials, time % 100) == trials % 5).all()
    assert (folds_of(trials, time) == trials % 5).all()


def test_a_place_that_two_trials_visit_is_in_two_folds():
    trials = np.arange(400) // 20
    x = np.where((trials % 10 == 0) & (np.arange(400) % 20 == 7), "rare", "usual")
    assert len(set(folds_of(trials, x)[x == "rare"])) == 2
