import pytest

from benchmarks import fuzz


@pytest.mark.parametrize(("target", "inputs"), [("tables", 120), ("formulas", 500), ("models", 40)])
def test_damaged_input_gives_a_result_or_one_of_our_errors(target, inputs):
    assert fuzz.fuzz(getattr(fuzz, target), inputs).keys() == {"result", "our error"}
