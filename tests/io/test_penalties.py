import pytest

import deepadmm as da
from deepadmm.io.penalties import read_shrinkage


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("relu", "relu"),
        ("Joint", da.penalties.Joint()),
        (" Group (4, l1=1e-2,) ", da.penalties.Group(4, l1=0.01)),
        ("ElasticNet(l2=.5, nonnegative=true)", da.penalties.ElasticNet(0.5, nonnegative=True)),
        ("Joint(nonnegative=False)", da.penalties.Joint()),
    ],
)
def test_a_penalty_is_spelt_as_in_python(text, expected):
    assert repr(read_shrinkage(text)) == repr(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("group(4)", "Did you mean 'Group'"),
        ("soft(1)", "must be one of"),
        ("Group", r"Group\(size, l1=0.0"),
        ("Group(4", "needs its quotes"),
        ("Group(4, width=2)", "not of the form"),
        ("Group(2 + 2)", "plain numbers"),
        ("Group(4).float()", "not of the form"),
        ("Joint(nonnegative='no')", "plain numbers"),
        ("Group(2.5)", "size must be a positive integer"),
        ("ElasticNet(-1)", "l2 must be zero or"),
    ],
)
def test_anything_else_is_refused_with_the_form(text, cause):
    with pytest.raises(ValueError, match=cause):
        read_shrinkage(text)
