"""The Triton kernels against the layer modules in float64, on a GPU or in Triton's interpreter."""

from contextlib import contextmanager

import pytest
import torch

import deepadmm as da
from deepadmm.measurements import Mask
from deepadmm.penalties import Context
from deepadmm.utils.tensors import without_tf32
from tests.cuda import simulated
from tests.cuda.comparing import BFLOAT16, FLOAT16, FLOAT32, in_precisions, moved
from tests.cuda.test_pretrained import CALLS

EXACT = FLOAT32._replace(name="exact", output_tolerance=2e-5)
EVERYTHING = ["threshold", "relaxation", "dual_gain"]
# No size is a multiple of a block, so every mask is in use. The matrix spans several groups.
LAYERS = {
    "matrix": lambda: (da.DenseDictionary(37, 300), (5, 37)),
    "many-rows": lambda: (da.DenseDictionary(9, 140), (1200, 9)),
    "filters": lambda: (da.ConvDictionary(1, 20, (3, 5)), (3, 1, 9, 14)),
    "strided": lambda: (da.ConvDictionary(3, 40, (6, 5), stride=2), (2, 3, 12, 18)),
    "recording": lambda: (da.ConvDictionary(2, 7, (11,)), (2, 2, 75)),
}


@pytest.fixture(autouse=True)
def _needs_triton(device):
    if device.type == simulated.NAME:
        pytest.skip("make test-triton runs this without a GPU")
    pytest.importorskip("triton")
    torch.manual_seed(0)


@contextmanager
def on_triton(device, precision):
    if precision is BFLOAT16 and device.type == "cpu":
        pytest.skip("Triton's interpreter has no bfloat16")
    matmul = torch.backends.cuda.matmul
    before, matmul.allow_tf32 = matmul.allow_tf32, precision is FLOAT32
    try:
        rounding = without_tf32() if precision is EXACT else precision.autocast(device.type)
        with device.running(), torch.no_grad(), da.backends.use("triton"), rounding:
            yield
    finally:
        matmul.allow_tf32 = before


def network(layer, **settings):
    dictionary, shape = LAYERS[layer]()
    settings = {"iterations": 5, "threshold": 0.3, "rho": 2.0} | settings
    net = da.ADMMNet([dictionary], learn=settings.get("untied", ()), **settings)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter.add_(0.05 * torch.randn_like(parameter))
    return net.requires_grad_(False), torch.randn(shape)


def compare_passes(compare, precision, net, *arguments):
    def results(model, signal, measurement=None):
        state = model.unrolled_state(signal, measurement)
        return {
            "output": model(signal, measurement),
            "code": state.codes[0],
            "dual": state.duals[0],
        }

    with da.backends.use("modules"):
        expected = results(*moved((net, *arguments), "cpu", torch.float64))
    assert 0.01 < (expected["code"] != 0).double().mean() < 0.99
    with on_triton(compare.device, precision):
        found = results(*moved((net, *arguments), compare.device.name, torch.float32))
    for name in expected:
        compare.close(name, found[name], expected[name], precision.output_tolerance)
    compare.verify()


@pytest.mark.parametrize("layer", LAYERS)
def test_each_kind_of_dictionary(layer, compare):
    compare_passes(compare, EXACT, *network(layer))


@in_precisions(FLOAT32, FLOAT16, BFLOAT16)
@pytest.mark.parametrize("layer", ["matrix", "filters"])
def test_each_precision(layer, precision, compare):
    compare_passes(compare, precision, *network(layer))


@pytest.mark.parametrize("layer", ["matrix", "filters"])
@pytest.mark.parametrize(
    "settings",
    [{"shrinkage": "relu"}, {"untied": [*EVERYTHING, "rho"]}, {"smooth": 3.0}],
    ids=["relu", "untied", "smooth"],
)
def test_each_setting(layer, settings, compare):
    compare_passes(compare, EXACT, *network(layer, **settings))


@pytest.mark.parametrize("shrinkage", ["soft", Context(12)], ids=["l1", "context"])
def test_a_measurement(shrinkage, compare):
    net, signal = network("filters", shrinkage=shrinkage, untied=["threshold"], threshold=0.1)
    compare_passes(compare, EXACT, net, signal, Mask(torch.rand(signal.shape) < 0.7))


@pytest.mark.parametrize(
    ("layer", "context", "untied"),
    [
        ("filters", Context(12), EVERYTHING),
        ("filters", Context(12), []),
        ("strided", Context(24, depth=3, nonnegative=True), EVERYTHING),
    ],
    ids=["untied", "tied", "deep"],
)
def test_a_context(layer, context, untied, compare):
    compare_passes(compare, EXACT, *network(layer, shrinkage=context, untied=untied, iterations=3))


@pytest.mark.parametrize("smooth", [None, 3.0])
def test_a_learned_signal_update_with_a_factor_for_each_sample(smooth, compare):
    def run(net, signal, factors):
        return net(signal, steer=lambda _, fit: ((signal + fit) / 2, factors))

    settings = {"shrinkage": Context(12), "untied": EVERYTHING, "iterations": 3, "smooth": smooth}
    arguments = *network("filters", **settings), torch.tensor([0.5, 1.0, 1.5])
    with da.backends.use("modules"):
        expected = run(*moved(arguments, "cpu", torch.float64))
    with on_triton(compare.device, EXACT):
        found = run(*moved(arguments, compare.device.name, torch.float32))
    compare.close("output", found, expected, EXACT.output_tolerance)
    compare.verify()


@pytest.mark.parametrize(
    ("name", "case", "precision"),
    [
        *(("denoise", "grey", each) for each in (EXACT, FLOAT32, FLOAT16, BFLOAT16)),
        ("denoise-colour", "colour", FLOAT16),
        ("jpeg", "grey", FLOAT32),
        ("reconstruct", "blur", FLOAT32),
        ("mri", "one-coil", FLOAT32),
    ],
    ids=lambda each: getattr(each, "name", each),
)
def test_a_frozen_pretrained_model(name, case, precision, compare):
    if compare.device.type == "cpu" and (name, precision) != ("denoise", FLOAT16):
        pytest.skip("Triton's interpreter takes up to a minute for each model")
    model, arguments = da.load(name), CALLS[name, case]()
    model64, arguments64 = moved((model, arguments), "cpu", torch.float64)
    with torch.no_grad(), da.backends.use("modules"):
        expected = model64(*arguments64)
    with on_triton(compare.device, precision):
        model, arguments = moved((model, arguments), compare.device.name, torch.float32)
        frozen = model.freeze()
        first, second = frozen(*arguments), frozen(*arguments)
    assert torch.equal(first, second)
    compare.close("output", first, expected, precision.output_tolerance / 3)
    compare.verify()


@pytest.mark.parametrize("layer", ["matrix", "filters"])
@pytest.mark.parametrize("balance", [False, True])
def test_solve_takes_the_steps_of_pytorch(layer, balance, compare):
    """The history holds the kernel's sums, and a balanced ρ changes the thresholds and the dual."""
    net, signal = network(layer, rho=40.0 if balance else 2.0)
    signal[0] = 0  # This sample converges at once, and is skipped.
    settings = {"balance": balance, "tol": 1e-3, "max_iterations": 30}
    with pytest.warns(da.ConvergenceWarning), da.backends.use("fused"):
        expected = net.solve(signal, **settings)  # The residuals' floors depend on the dtype.
    with pytest.warns(da.ConvergenceWarning), on_triton(compare.device, FLOAT32):
        found = moved(net, compare.device.name, torch.float32).solve(
            signal.to(compare.device.name), **settings
        )
    assert (expected.history.rho[0] != expected.history.rho[-1]).any() == balance
    for name in ("objective", "primal_residual", "dual_residual", "rho"):
        compare.close(name, getattr(found.history, name), getattr(expected.history, name), 1e-4)
    compare.close("code", found.codes[0], expected.codes[0], 1e-4)
    compare.close("dual", found.state.duals[0], expected.state.duals[0], 1e-4)
    compare.verify()


@pytest.mark.parametrize("masked", [False, True])
def test_solve_reaches_the_optimum_with_a_true_gap(masked, compare):
    net, signal = network("recording", rho=None)
    arguments = signal, Mask(torch.rand(signal.shape) < 0.7) if masked else None
    model, *arguments64 = moved((net, *arguments), "cpu", torch.float64)
    optimum = model.solve(*arguments64, tol=1e-8).objective
    with on_triton(compare.device, FLOAT32):
        model, *arguments = moved((net, *arguments), compare.device.name, torch.float32)
        found = model.solve(*arguments, tol=1e-3)
    assert found.converged.all()
    excess = found.objective.cpu() - optimum
    assert (excess >= -1e-5 * optimum).all()
    assert (excess <= found.gap.cpu()).all()


@pytest.mark.parametrize("shrinkage", ["soft", Context(12)], ids=["l1", "context"])
def test_a_threshold_that_has_diverged_is_not_hidden(shrinkage, device):
    net, signal = network("filters", shrinkage=shrinkage, untied=["threshold"])
    next(net.stages[-1].z_updates[0].threshold.parameters()).fill_(torch.nan)
    with on_triton(device, FLOAT32):
        assert net.to(device.name)(signal.to(device.name)).isnan().all()


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({}, "too small to pay for compiling"),
        ({"untied": ["dictionary"]}, "tied dictionary"),
        ({"start": "forward"}, "start from zero"),
        ({"shrinkage": "firm"}, "a Context, or the ℓ1 penalty"),
        ({"shrinkage": Context(80)}, "width 64 at most"),
        ({"shrinkage": Context(8), "untied": ["rho"]}, "the same ρ"),
    ],
)
def test_explain_says_why_the_kernels_do_not_run(settings, reason, device, monkeypatch):
    monkeypatch.setenv("DEEPADMM_TRITON", "on")
    net, signal = moved(network("filters", **settings), device.name, torch.float32)
    with torch.no_grad():
        lines = da.backends.explain(net, signal).splitlines()
    assert any(line.startswith("triton is not used") and reason in line for line in lines)


def test_the_environment_turns_the_kernels_off_and_on(device, monkeypatch):
    net = da.ADMMNet([da.ConvDictionary(1, 64, (4, 4))], learn=[]).to(device.name)
    signal = torch.randn(1, 1, 128, 128, device=device.name)
    monkeypatch.setenv("DEEPADMM_TRITON", "off")
    assert da.backends.which(net, signal) == "fused"
    monkeypatch.setenv("DEEPADMM_TRITON", "on")
    assert da.backends.which(net, signal) == "triton"
