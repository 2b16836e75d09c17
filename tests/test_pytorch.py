"""The network behaves as any PyTorch module should."""

import copy

import pytest
import torch
from torch import nn

import deepadmm as da
from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer
from deepadmm.measurements import Mask
from tests.problems import (
    EVERYTHING,
    MEASUREMENTS,
    gradients,
    image_network,
    measured_problem,
    network,
    perturbed,
)
from tests.spying import Spy
from tests.variants import MIXED


def rebuilt(net):
    config = {**net.config(), "dictionaries": copy.deepcopy(net.dictionaries)}
    fresh = da.ADMMNet(**config)
    fresh.load_state_dict(net.state_dict())
    return fresh


@pytest.mark.slow
@pytest.mark.parametrize("change", ["step", "data", "load", "dtype", "size", "copy"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_factorisation_is_never_stale(change, mode):
    net, signal = network("conv", 2, learn=EVERYTHING)
    with mode():
        net(signal)
    if change == "step":
        net(signal).square().sum().backward()
        torch.optim.SGD(net.parameters(), 0.01).step()
    elif change == "data":
        net.dictionaries[0].weight.data[0] *= -2
    elif change == "load":
        net.load_state_dict(perturbed(rebuilt(net)).state_dict())
    elif change == "dtype":
        net, signal = net.float(), signal.float()
    elif change == "size":
        signal = signal.tile(2, 1)
    else:
        net = perturbed(copy.deepcopy(net))
    torch.testing.assert_close(gradients(net, signal), gradients(rebuilt(net), signal))


@pytest.mark.parametrize(("untied", "count"), [([], 1), (["threshold"], 1), (["rho"], 4)])
def test_each_system_is_factorised_once_in_a_pass(untied, count):
    net, signal = network("dense", untied=untied)
    with Spy() as spy:
        net(signal)
    assert sum("linalg_inv" in name for name, _ in spy.calls) == count


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_autocast_keeps_ffts_and_factorisations_in_float32(name, layers):
    net, data, measurement = measured_problem(name, layers)
    with torch.autocast("cpu", torch.bfloat16), Spy() as spy:
        output = net(data, measurement)
    output.float().sum().backward()

    def dtypes(*words):
        calls = [call for call in spy.results if any(word in call[0] for word in words)]
        return {tensor.dtype for _, tensors in calls for tensor in tensors} - {torch.int32}

    assert dtypes("fft", "linalg_inv") == {torch.float32, torch.cfloat}
    assert dtypes("conv2d") == {torch.bfloat16}
    exact = net(data, measurement)
    assert (output - exact).norm() < 0.1 * exact.norm()
    assert net.dictionaries[0].weight.grad.isfinite().all()


def test_any_memory_layout_is_accepted():
    net = da.ADMMNet(
        [
            da.ConvDictionary(3, 16, (3, 3), complex=True),
            da.DenseDictionary(16 * 20, 4, complex=True),
        ]
    )
    signal = torch.randn(2, 3, 4, 5)
    expected = net(signal)
    strided = torch.stack([signal, signal], -1)[..., 0]
    for layout in (
        signal.to(memory_format=torch.channels_last),
        signal.mT.contiguous().mT,
        strided,
    ):
        torch.testing.assert_close(net(layout), expected)
    real = image_network()
    expected = real(signal[:, :1, :, :4])
    torch.testing.assert_close(
        real.to(memory_format=torch.channels_last)(signal[:, :1, :, :4]), expected
    )


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_expanded_inputs_and_gradients_are_accepted(name):
    few_long_filters, measurement = da.ConvDictionary(1, 1, (7, 7)), MEASUREMENTS[name]()
    net = da.ADMMNet([few_long_filters], iterations=2)

    def run(signal):
        output = net(signal if measurement is None else measurement(signal), measurement)
        total = output.sum() + few_long_filters.adjoint(signal).sum()
        return output, torch.autograd.grad(total, signal)

    expanded = torch.randn(8, requires_grad=True).expand(2, 1, 8, 8)
    torch.testing.assert_close(run(expanded), run(expanded.clone()))


CHECKED_ON_THE_HOST = ("inv", "inverse", "solve", "cholesky", "lu_factor", "eigh", "svd")


def assert_stays_on_meta(run):
    """The meta device has no values, so anything that would wait for a GPU raises there."""
    with Spy() as spy:
        run().sum().backward()
    strays = {name for name, tensors in spy.calls if any(not t.is_meta for t in tensors)}
    assert not strays
    assert not [name for name, _ in spy.calls if name.endswith(CHECKED_ON_THE_HOST)]


@pytest.mark.slow
@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_fixed_iterations_stay_on_the_device_and_never_wait(name, layers):
    net, data, measurement = measured_problem(name, layers)
    net, data, measurement = net.to("meta"), data.to("meta"), measurement and measurement.to("meta")
    assert_stays_on_meta(lambda: net(data, measurement))


@pytest.mark.slow
@pytest.mark.parametrize("variant", MIXED, ids=str)
def test_every_penalty_and_data_term_stays_on_the_device(variant):
    net, (data, measurement), keywords = variant.build(iterations=2)
    expected = net.solve(data, measurement, **keywords).objective
    with torch.device("meta"):
        torch.testing.assert_close(net.solve(data, measurement, **keywords).objective, expected)

    net, data, measurement = net.to("meta"), data.to("meta"), measurement and measurement.to("meta")
    weights = keywords["weights"] and [each.to("meta") for each in keywords["weights"]]
    assert_stays_on_meta(lambda: net(data, measurement, weights=weights).abs())


@pytest.mark.parametrize("kind", [Denoiser, JpegRestorer, Inpainter])
def test_image_models_stay_on_the_device_and_never_wait(kind):
    model, images = kind(image_network()).to("meta"), torch.empty(2, 3, 70, 70, device="meta")
    second = {Denoiser: 0.1, JpegRestorer: images.new_empty(8, 8), Inpainter: images > 0}[kind]
    assert_stays_on_meta(lambda: model(images, second))


@pytest.mark.parametrize("name", MEASUREMENTS)
@pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
def test_solve_makes_nothing_on_the_default_device(name):
    net, data, measurement = measured_problem(name, 1)
    expected = net.solve(data, measurement, max_iterations=30).objective
    with torch.device("meta"):
        result = net.solve(data, measurement, max_iterations=30)
    torch.testing.assert_close(result.objective, expected)
    assert result.history.iteration.tolist()[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "layers", "backend"), [("conv", 3, "aot_eager"), ("dense", 1, "inductor")]
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compile_gives_the_eager_result_from_one_graph(kind, layers, backend):
    net, signal = network(kind, layers, iterations=2)
    compiled = torch.compile(net, backend=backend, fullgraph=True)
    if backend == "inductor":
        with torch.no_grad():
            torch.testing.assert_close(compiled(signal), net(signal))
    else:
        mask = Mask(torch.rand(signal.shape[2:]) > 0.3)
        torch.testing.assert_close(gradients(compiled, signal, mask), gradients(net, signal, mask))


def test_functional_transforms_give_the_jacobian():
    net, signal = network("dense", batch=1)
    expected = torch.autograd.functional.jacobian(net, signal)
    torch.testing.assert_close(torch.func.jacrev(net)(signal), expected)
    torch.testing.assert_close(torch.vmap(net)(signal[None])[0], net(signal))


class Elastic(nn.Module):
    """The prox of weight/2 ‖z‖², which makes the network a ridge regression."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def forward(self, target, step):
        return target / (1 + self.weight * step)


@pytest.mark.parametrize("how", ["argument", "assignment"])
def test_a_users_module_works_as_the_z_update(how):
    own = Elastic()
    net, signal = network("dense", mu=1.0, shrinkage=own if how == "argument" else "soft")
    if how == "assignment":
        net.stages[0].z_updates[0] = own
    matrix = net.dictionaries[0].to_tensor().detach()
    expected = torch.linalg.solve(matrix.T @ matrix + 0.5 * torch.eye(9), matrix.T @ signal.T).T
    torch.testing.assert_close(net.solve(signal, tol=1e-10).codes[0], expected)
    net(signal).sum().backward()
    assert own.weight.grad != 0


@pytest.mark.parametrize(
    "path",
    ["", "x_updates.0", "z_updates.0", "dual_updates.0", "signal_update", "signal_dual_update"],
)
@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_hooks_on_the_layers_fire_at_every_iteration(path, register):
    net, signal = network()
    calls = []
    getattr(net.stages[0].get_submodule(path), register)(lambda *call: calls.append(call))
    net(signal, Mask(torch.rand(signal.shape) > 0.3))
    assert len(calls) == net.iterations
