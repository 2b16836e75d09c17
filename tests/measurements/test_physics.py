"""The real DeepInverse's operators, against the matrices of their own ``A``."""

import copy

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.measurements import Fourier, Matrix, Physics
from tests import reference
from tests.measurements.dense import matrix_of, minimiser
from tests.problems import EVERYTHING, gradients, uneven

dinv = pytest.importorskip("deepinv")
P = dinv.physics

SHAPE = (1, 6, 6)


def tomography(**more):
    return P.Tomography(5, 6, **{"normalize": False, **more})


def by_matrix(matrix, adjoint=None, **more):
    """``adjoint`` is the matrix whose transpose ``A_adjoint`` applies."""
    back = adjoint is not None and (lambda y: (y @ adjoint).unflatten(1, SHAPE))
    return P.LinearPhysics(lambda x: x.flatten(1) @ matrix.T, back or None, **more)


def through_numpy():
    matrix = np.random.default_rng(0).normal(size=(9, 36))
    return P.LinearPhysics(
        lambda x: torch.from_numpy(x.flatten(1).numpy() @ matrix.T),
        lambda y: torch.from_numpy(y.numpy() @ matrix).unflatten(1, SHAPE),
    )


def mask():
    return (torch.rand(6, 6) > 0.4).float()


KINDS = {
    "tomography": tomography,
    "tomography in float64": lambda: tomography(dtype=torch.float64),
    "fan beam": lambda: tomography(fan_beam=True, fan_parameters={"n_detector_pixels": 9}),
    "blur": lambda: P.Blur(torch.rand(1, 1, 3, 2), padding="valid"),
    "reflecting blur": lambda: P.Blur(torch.rand(1, 1, 3, 3), padding="reflect"),
    "downsampling": lambda: P.Downsampling(SHAPE, "bilinear", 2),
    "inpainting": lambda: P.Inpainting(SHAPE, 0.5, noise_model=P.GaussianNoise(1.0)),
    "mri": lambda: P.MRI(mask()),
    "coils": lambda: P.MultiCoilMRI(mask(), torch.randn(1, 3, 6, 6, dtype=torch.cfloat)),
    "complex": lambda: P.CompressedSensing(9, SHAPE, dtype=torch.cfloat),
    "stack": lambda: P.stack(tomography(), P.Inpainting(SHAPE, 0.5)),
    "composition": lambda: P.compose(P.Inpainting(SHAPE, 0.5), tomography()),
    "no adjoint": lambda: by_matrix(torch.randn(9, 36), img_size=SHAPE),
    "wrong adjoint": lambda: by_matrix(*torch.randn(2, 9, 36).double()),
    "numpy": through_numpy,
}
IN_FLOAT64 = ["tomography in float64", "wrong adjoint", "numpy"]


def with_matrix(kind, batch=2):
    """A physics, a signal's shape, and the matrix of A for a batch."""
    physics, shape = KINDS[kind](), (batch, 2 if kind in ("mri", "coils") else 1, 6, 6)
    dtype = torch.cfloat if kind == "complex" else torch.float32
    dtype = torch.float64 if kind in IN_FLOAT64 else dtype

    def linear(signal):
        data = physics.A(torch.from_numpy(signal).to(dtype))
        return torch.cat([part.flatten(1) for part in data], 1) if kind == "stack" else data

    return physics, shape, matrix_of(linear, shape)


def network(**arguments):
    dictionary = uneven(da.ConvDictionary(1, 3, (2, 3)))
    return da.ADMMNet([dictionary], **{"iterations": 4, "learn": EVERYTHING, **arguments})


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_the_map_and_its_adjoint_equal_the_matrix(kind, dtype):
    physics, shape, W = with_matrix(kind)
    measurement, signal = Physics(physics), torch.randn(shape).to(dtype)
    data = measurement(signal)
    assert data.real.dtype == torch.promote_types(dtype, torch.float32)
    np.testing.assert_allclose(data.flatten(), W @ signal.flatten().numpy(), atol=2e-5)
    data = torch.randn_like(data)
    expected = (W.conj().T @ data.flatten().numpy()).reshape(shape)
    np.testing.assert_allclose(measurement.adjoint(data), expected, atol=2e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_both_updates_reach_least_squares(kind):
    physics, shape, W = with_matrix(kind)
    measurement, like = Physics(physics), torch.zeros(shape)
    mu, weight = torch.tensor(1.5), torch.tensor([0.3, 20.0])
    accurate = measurement.weighted_signal_solve(mu, weight, like)
    rough = measurement.rough_signal_solve(mu, weight, like, like)
    for _ in range(2):
        fit, data = torch.randn(shape), measurement(torch.randn(shape))
        expected = minimiser(W, fit, data, mu, weight)
        np.testing.assert_allclose(accurate(fit, data), expected, atol=1e-3)
    np.testing.assert_allclose([rough(fit, data) for _ in range(15)][-1], expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
@pytest.mark.parametrize("weight", [None, 3.0])
@pytest.mark.parametrize("kind", [*IN_FLOAT64, "no adjoint"])
def test_gradients_equal_those_of_the_closed_form(kind, weight, gradient):
    physics, _, W = with_matrix(kind, batch=1)
    own = Physics(physics, weight=weight)
    same = Matrix(torch.from_numpy(W).double(), weight=weight, signal_shape=SHAPE)
    net, data = network(gradient=gradient), own(torch.randn(2, *SHAPE).double())
    own.starting_signal = own.adjoint_like  # as the matrix starts
    found, expected = gradients(net, data / 10, own), gradients(net, data.flatten(1) / 10, same)
    for first, second in zip(found, expected, strict=True):
        within = (1e-6 if kind in IN_FLOAT64 else 1e-3) * (1 + float(second.detach().norm()))
        torch.testing.assert_close(first.flatten(), second.flatten(), atol=within, rtol=0)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("kind", ["blur", "closure"])
def test_the_physics_the_weight_and_the_data_get_their_gradients(kind, gradient):
    net, signal = network(gradient=gradient, iterations=2), torch.randn(2, *SHAPE).double()

    def restored(taps, weight, gain):
        if kind == "blur":
            physics = P.Blur(taps, padding="valid")
        else:  # whose A_adjoint drops the graph
            fixed = taps.detach().flip(-1, -2)
            physics = P.LinearPhysics(
                lambda x: torch.conv2d(x, taps.flip(-1, -2)),
                lambda y: torch.conv_transpose2d(y, fixed),
            )
        data = gain * signal[..., 1:, 1:]
        return net(data, Physics(physics, weight=weight)).sin().sum()

    inputs = [torch.rand(1, 1, 2, 2), torch.tensor([1.0, 4.0]), torch.tensor(1.0)]
    inputs = [each.double().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(restored, inputs, eps=1e-4, atol=1e-3, fast_mode=True)


def test_memory_does_not_grow_with_the_steps_and_a_warm_start_saves_them():
    physics, calls, counts = tomography(), [], []
    physics.radon.register_forward_hook(lambda *_: calls.append(1))
    fit, measurement = torch.randn(1, *SHAPE, requires_grad=True), Physics(physics)
    data = measurement(torch.randn(1, *SHAPE))
    for weight in 1e-3, 1e2:
        solve = measurement.weighted_signal_solve(torch.tensor(1.0), torch.tensor(weight), fit)
        calls.clear()
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
            solve(fit, data)
        counts.append((len(calls), len(saved)))
    assert counts[1][0] > 3 * counts[0][0]
    assert counts[1][1] == counts[0][1] > 0
    calls.clear()
    solve(fit, data)
    assert len(calls) < counts[1][0] / 3


@pytest.mark.parametrize("kind", ["tomography", "wrong adjoint", "no adjoint"])
def test_inference_mode_a_copy_and_torch_func_agree_with_autograd(kind):
    torch.manual_seed(1)
    physics, net = KINDS[kind](), network(iterations=2)
    data = torch.randn_like(Physics(copy.deepcopy(physics))(torch.zeros(2, *SHAPE).double()))
    measurement = Physics(physics, weight=2.0)
    with torch.inference_mode():
        first = net(data, measurement)
    output, by_data, *_ = gradients(net, data, measurement)
    torch.testing.assert_close(first, output, atol=1e-4, rtol=0)
    transformed = torch.func.grad(lambda s: net(s, measurement).sin().sum())(data)
    torch.testing.assert_close(transformed, by_data, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda: P.BlurFFT((1, 24, 24), torch.rand(1, 1, 5, 5) / 12), 0.5),
        (lambda: P.Inpainting((1, 24, 24), 0.5), 1),
    ],
)
def test_a_preconditioner_is_used_where_it_saves_steps(make, most, monkeypatch):
    physics, fit, counts, calls = make(), torch.randn(1, 1, 24, 24), [], []
    measure, data = physics.A, physics.A(torch.randn_like(fit))
    physics.A = lambda x: calls.append(1) or measure(x)
    for _ in range(2):
        solve = Physics(physics).weighted_signal_solve(torch.tensor(1.0), torch.tensor(300.0), fit)
        calls.clear()
        solve(fit, data)
        counts.append(len(calls))
        monkeypatch.setattr("deepadmm.measurements.physics.circulant_spectrum", lambda *_: None)
    assert counts[0] <= most * counts[1]


@pytest.mark.parametrize(("angles", "weight"), [([0.0, 60.0], None), (3, 3.0)])
def test_solve_reaches_the_optimum_of_cvxpy(angles, weight):
    """At 90°, rounding gives W singular values of 1e-7, which CVXPY enforces and solve does not."""
    physics = P.Tomography(angles, 6, normalize=False, dtype=torch.float64)
    W = matrix_of(lambda z: physics.A(torch.from_numpy(z)), (1, *SHAPE))
    net, data = network(threshold=0.2), physics.A(torch.randn(2, *SHAPE).double())
    result = net.solve(data, Physics(physics, weight=weight), tol=1e-6)
    layers = reference.dense_layers(net.dictionaries, SHAPE)
    best = [
        reference.optimum(layers, s.flatten().numpy(), b=[0.2], mu=[1], W=W, weight=weight)
        for s in data
    ]
    assert result.converged.all()
    assert result.objective.tolist() == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize(
    "term", [{"weight": 0.5, "loss": "l1"}, {"weight": 2.0, "loss": "poisson"}, {"radius": 1.0}]
)
def test_other_data_terms_reach_the_optimum_of_the_closed_form(term):
    physics, _, W = with_matrix("tomography", batch=1)
    net, data = network(threshold=0.2).float(), torch.poisson(physics.A(torch.rand(1, *SHAPE)))
    data = physics.A(torch.rand(1, *SHAPE)) if "radius" in term else data
    found = net.solve(data, Physics(physics, **term))
    expected = net.solve(data.flatten(1), Matrix(torch.from_numpy(W), signal_shape=SHAPE, **term))
    assert found.converged.all()
    assert found.objective.item() == pytest.approx(expected.objective.item(), rel=2e-3)


def test_the_start_has_the_scale_of_the_image():
    image = torch.outer(*[torch.hann_window(32)] * 2)[None, None]
    measurement = Physics(P.Tomography(20, 32, normalize=False))
    start = measurement.starting_signal(measurement(image), image)
    assert (start - image).norm() < 0.05 * image.norm()


def test_two_channel_mri_is_the_centred_fourier_transform():
    seen, coils = mask(), torch.randn(1, 3, 6, 6, dtype=torch.cfloat)
    image = torch.randn(2, 1, 6, 6, dtype=torch.cfloat)
    theirs = Physics(P.MultiCoilMRI(seen, coils))(torch.cat([image.real, image.imag], 1))
    torch.testing.assert_close(torch.complex(*theirs.unbind(1)), Fourier(seen, coils, True)(image))


def test_a_tensor_list_goes_in_through_observed():
    physics, net = KINDS["stack"](), network().float()
    parts = physics.A(torch.rand(2, *SHAPE))
    with pytest.raises(ValueError, match=r"measurement.observed\(y\)"):
        net(parts[0], Physics(physics))
    measurement = Physics(physics)
    assert net(measurement.observed(parts), measurement).shape == (2, *SHAPE)


def test_an_updated_physics_is_followed_but_not_before_the_backward_pass():
    physics, net = KINDS["blur"](), network().float()
    measurement, data = Physics(physics, weight=1.0), torch.randn(1, 1, 4, 5)
    output = net(data, measurement)
    physics.update(filter=torch.rand(1, 1, 5, 4))
    assert net(data, measurement).shape == (1, 1, 8, 8)
    with pytest.raises(RuntimeError, match="updated between"):
        output.sum().backward()


def test_a_second_derivative_needs_torch_func():
    physics, _, W = with_matrix("wrong adjoint", batch=1)
    net, data = network(iterations=2), torch.randn(1, 9).double().requires_grad_()
    own, same = Physics(physics), Matrix(torch.from_numpy(W), signal_shape=SHAPE)
    own.starting_signal = own.adjoint_like
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(net(data, own).sum(), data, create_graph=True)

    def curvature(measurement):
        slope = torch.func.grad(lambda s: net(s, measurement).sin().sum())
        return torch.func.grad(lambda s: slope(s).sum())(data)

    torch.testing.assert_close(curvature(own), curvature(same), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "shape", "message"),
    [
        (lambda: torch.nn.Identity(), SHAPE, "must be a deepinv.physics.LinearPhysics"),
        (lambda: P.Haze(), SHAPE, "must be linear, and Haze"),
        (lambda: P.LinearPhysics(torch.abs, torch.clone), SHAPE, "A is not linear"),
        (lambda: P.LinearPhysics(lambda x: x + 1, torch.clone), SHAPE, "A is not linear"),
        (lambda: P.Blur(torch.full((1, 1, 2, 2), torch.nan)), SHAPE, "gives NaN"),
        (lambda: tomography(adjoint_via_backprop=False), (1, 9, 5), "not the exact adjoint"),
        (tomography, (1, 9, 4), r"cannot take a real data tensor of shape \(1, 1, 9, 4\)"),
        (KINDS["inpainting"], (1, 1, 6), "does not fit Inpainting"),
    ],
)
def test_a_bad_physics_is_named(make, shape, message):
    with pytest.raises(ValueError, match=message):
        network()(torch.ones(1, *shape), Physics(make()))


def test_a_complex_dictionary_needs_a_complex_physics():
    net = da.ADMMNet([da.ConvDictionary(1, 3, (2, 2), complex=True)], iterations=2)
    assert net(torch.randn(1, 9).cfloat(), Physics(KINDS["complex"]())).is_complex()
    with pytest.raises(ValueError, match="complex"):
        net(torch.ones(1, 1, 9, 5), Physics(tomography()))
