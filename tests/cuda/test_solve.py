"""``solve`` turns TF32 and autocast off, so it must keep its promise in every precision."""

import pytest
import torch

from tests.cuda.comparing import BFLOAT16, FLOAT16, FLOAT32, FLOAT64, in_precisions, moved
from tests.cuda.problems import LAYERS, MEASURED, PENALTIES, measured, problem

pytestmark = pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")

# Each solve proves that its objective is within 0.1% of the optimum, and neither is below it.
OBJECTIVE_TOLERANCE = 1e-3
# The codes need not be unique, but their fit is. The objective is quadratic in the fit's error.
FIT_TOLERANCE = OBJECTIVE_TOLERANCE**0.5
TOO_SLOW = "valid-blur", "l1"


def compare_solves(compare, precision, net, data, measurement=None):
    samples = 2 if measurement is None else 1  # A measurement makes a solve slower.

    def solved(place, dtype):
        model, *arguments = moved((net, data[:samples], measurement), place, dtype)
        with (FLOAT64 if place == "cpu" else precision).autocast(compare.device.type):
            solution = model.solve(*arguments)
        with torch.no_grad():
            return solution, model.decode(solution.codes) + solution.smooth

    expected, expected_fit = solved("cpu", torch.float64)
    with compare.device.running():
        found, fit = solved(compare.device.name, precision.dtype)
        assert found.converged.all()
    assert fit.device.type == compare.device.type
    compare.close("objective", found.objective, expected.objective, OBJECTIVE_TOLERANCE)
    compare.close("fit", fit, expected_fit, FIT_TOLERANCE)
    compare.verify()


@pytest.mark.parametrize("layers", LAYERS)
def test_each_kind_of_dictionary(layers, compare):
    compare_solves(compare, FLOAT32, *problem(layers))


@pytest.mark.parametrize("name", [n for n in PENALTIES if n not in ("firm", "context", "top-k")])
def test_each_convex_penalty(name, compare):
    compare_solves(compare, FLOAT32, *problem(shrinkage=PENALTIES[name]()))


@pytest.mark.parametrize(("name", "term"), [each for each in MEASURED if each != TOO_SLOW])
def test_each_measurement_and_data_term(name, term, compare):
    net, signal = problem()
    compare_solves(compare, FLOAT32, net, *measured(name, term, signal))


@in_precisions(FLOAT64, FLOAT16, BFLOAT16)
@pytest.mark.parametrize("layers", ["strided", "dense"])
def test_the_other_precisions(layers, precision, compare):
    compare_solves(compare, precision, *problem(layers))


@in_precisions(FLOAT32, FLOAT16, BFLOAT16)
def test_a_smooth_part_under_a_mask(precision, compare):
    net, signal = problem(smooth=5.0)
    compare_solves(compare, precision, net, *measured("mask", "exact", signal))
