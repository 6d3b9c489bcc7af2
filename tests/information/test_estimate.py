import numpy as np
import pandas as pd
import pytest

from pyrocopula import Estimate


def test_each_error_is_printed_under_its_own_name():
    text = repr(Estimate(name="I", value=0.5, mc_se=0.003, se=0.04))
    assert "integration error (mc_se): 0.003" in text
    assert "sampling error (se): 0.04" in text
    assert "±" not in text


def test_a_missing_sampling_error_is_said_to_be_missing():
    single = Estimate(name="I", value=0.5, mc_se=0.003)
    curve = Estimate(name="H", value=[-1, -2], mc_se=0.003, x=pd.Index([3, 4], name="cm"))
    assert np.isnan(single.se) and np.isnan(curve.se).all()
    assert "sampling error (se): not estimated" in repr(single)
    assert "sampling error not estimated" in repr(curve)


def test_the_frame_is_indexed_by_x_and_holds_what_is_present():
    x = pd.Index([3, 4], name="cm")
    frame = Estimate(name="H", value=[-1, -2], lower=[-2, -3], upper=[0, -1], x=x).to_frame()
    assert frame.index.equals(x)
    assert list(frame) == ["value", "mc_se", "se", "lower", "upper"]
    assert frame.loc[4, "lower"] == -3


def test_only_a_single_value_converts_to_a_float():
    assert float(Estimate(name="I", value=np.array([0.5]))) == 0.5
    with pytest.raises(TypeError, match="each x"):
        float(Estimate(name="H", value=[-1], x=pd.Index([3])))
