import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyrocopula import CopulaWarning, FitOptions
from pyrocopula.tables.formula import TermSpec, parse_terms
from pyrocopula.tables.terms import bases

COLUMNS = ["position", "speed", "odor", "east", "north", "head angle", "Time(s)", "a + b", "it's"]


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("speed", [TermSpec(("speed",))]),
        (" s( Speed )", [TermSpec(("speed",))]),
        ("s(east, north)+it's", [TermSpec(("east", "north")), TermSpec(("it's",))]),
        ("s(position, by = odor) + speed", [TermSpec(("position",), "odor"), TermSpec(("speed",))]),
        ('s("head angle", period=360)', [TermSpec(("head angle",), period=360)]),
        ("s(head angle, period=2*pi, by=`odor`)", [TermSpec(("head angle",), "odor", math.tau)]),
        ("s(east, period=2pi)", [TermSpec(("east",), period=math.tau)]),
        ("s(east, period=6.283)", [TermSpec(("east",), period=6.283)]),
        ("a + b", [TermSpec(("a + b",))]),
        ("'a + b' + Time(s)", [TermSpec(("a + b",)), TermSpec(("Time(s)",))]),
        (["east", "north + odor"], [TermSpec((name,)) for name in ("east", "north", "odor")]),
        ([], []),
    ],
)
def test_formulas_give_their_terms(text, terms):
    assert parse_terms(text, COLUMNS) == terms


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("speed + s(postion, by=odor)", r"term 's\(postion, by=odor\)'.*mean 'position'"),
        ("s(position, by=odour)", "mean 'odor'"),
        ("speed + s(speed, period=3)", "twice"),
        ("s(east, north) + s(north, east)", "twice"),
        ("s(east, by=east)", "twice"),
        ("s(east, by=odor, by=odor)", "twice"),
        ("speed +", "empty term"),
        ("s(speed", "brackets"),
        ("s(speed, k=10)", "not 'k=10'"),
        ("s(east, north, speed)", "not 3"),
        ("s(east, north, period=1)", "surface has no period"),
        ("s(east, period=0)", "positive"),
        ("s(east, period=1e999)", "positive"),
        ("s(east, period=*pi)", "positive"),
        ("position * odor", "by=label"),
        ("log(speed)", "mean 'speed'.*A term is"),
        ("speed + " * 10**6, "characters"),
        ("a+" * 500, "terms are more"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        parse_terms(text, COLUMNS)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.lists(
        st.text("ab s()+,=\"'`π", min_size=1, max_size=6), min_size=2, max_size=2, unique=True
    ),
    st.sampled_from([None, 360.0, math.tau, 1e-7, 1e22]),
)
def test_a_label_reads_back_as_its_term(names, period):
    term = TermSpec((names[0],), names[1], period)
    assert parse_terms(term.label, names) == [term]


def test_an_interaction_that_finds_no_room_is_named():
    x = pd.DataFrame(np.random.default_rng(0).random((3000, 3)), columns=["a", "b", "speed"])
    assert len(bases(x, "s(a, b)", "speed", FitOptions())[1].terms) == 3
    with pytest.warns(CopulaWarning, match="no room for speed.*grid_size"):
        assert len(bases(x, "s(a, b)", "speed", FitOptions(grid_size=40))[1].terms) == 2
