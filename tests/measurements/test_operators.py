"""Blur, Downsample and Fourier, against matrices that SciPy and NumPy build."""

import pickle

import numpy as np
import pytest
import scipy.signal
import torch
from skimage.transform import downscale_local_mean

from deepadmm.measurements import Blur, Downsample, Fourier
from tests.measurements.dense import matrix_of, minimiser
from tests.problems import network

pytestmark = pytest.mark.filterwarnings("error")


def convolved(signal, kernel, count, border):
    """Over the last ``count`` axes. The kernel's other axes broadcast."""
    taps, lead = kernel.shape[-count:], signal.shape[:-count]
    if border == "circular":
        margins = [(k // 2, (k - 1) // 2) for k in taps]
        signal = np.pad(signal, [(0, 0)] * len(lead) + margins, mode="wrap")
    kernels = np.broadcast_to(kernel.numpy(), (*lead, *taps))
    planes = [scipy.signal.convolve(signal[i], kernels[i], "valid") for i in np.ndindex(lead)]
    return np.reshape(planes, (*lead, *planes[0].shape))


def blur(shape, taps, count, border):
    kernel = torch.rand(taps).double() / 2
    return Blur(kernel, border), shape, lambda z: convolved(z, kernel, count, border)


def downsample(shape, factor, taps=None):
    count = max(len(shape) - 2, 1)
    factors = [1] * (len(shape) - count) + list(np.broadcast_to(factor, count))
    if taps is None:
        return Downsample(factor), shape, lambda z: downscale_local_mean(z, tuple(factors))
    kernel, kept = torch.rand(taps).double() / 2, tuple(slice(f // 2, None, f) for f in factors)
    own = Downsample(factor, kernel)
    return own, shape, lambda z: convolved(z, kernel, count, "circular")[kept]


def fourier(shape, mask, coils=None, centred=False, ndim=None, dtype=torch.cdouble):
    mask, axes = torch.rand(mask) > 0.4, range(-(ndim or len(shape) - 2), 0)
    coils = coils and torch.randn(coils, dtype=dtype)

    def transform(z):
        z = z if coils is None else z * coils.numpy()
        z = np.fft.fftn(np.fft.ifftshift(z, axes) if centred else z, axes=axes, norm="ortho")
        return mask.numpy() * (np.fft.fftshift(z, axes) if centred else z)

    return Fourier(mask, coils, centred, ndim=ndim), shape, transform


CASES = {
    "valid": lambda: blur((2, 1, 5, 6), (3, 4), 2, "valid"),
    "valid, as large as the signal": lambda: blur((2, 1, 3, 4), (3, 4), 2, "valid"),
    "valid rows": lambda: blur((2, 1, 3, 6), (2,), 1, "valid"),
    "valid vectors": lambda: blur((2, 7), (2, 3), 1, "valid"),
    "valid channels": lambda: blur((2, 3, 4), (3, 3), 1, "valid"),
    "valid volumes": lambda: blur((2, 1, 3, 4, 3), (2, 1, 2, 3, 1), 3, "valid"),
    "blur for each sample": lambda: blur((2, 2, 4, 5), (2, 1, 2, 3), 2, "circular"),
    "blur for each channel": lambda: blur((2, 2, 4, 5), (1, 2, 2, 3), 2, "circular"),
    "blur for each of both": lambda: blur((2, 3, 5), (2, 3, 4), 1, "circular"),
    "means": lambda: downsample((2, 2, 4, 6), 2),
    "means of vectors": lambda: downsample((2, 9), 3),
    "means of volumes": lambda: downsample((2, 1, 2, 3, 4), (2, 1, 4)),
    "downsample": lambda: downsample((2, 1, 6, 4), 2, (4, 3)),
    "downsample each sample": lambda: downsample((2, 1, 6, 4), (3, 4), (2, 1, 5, 4)),
    "downsample each channel": lambda: downsample((2, 3, 9), 3, (3, 4)),
    "downsample volumes": lambda: downsample((2, 1, 2, 4, 4), 2, (2, 3, 2)),
    "centred": lambda: fourier((2, 1, 5, 6), (5, 6), centred=True),
    "centred columns": lambda: fourier((2, 2, 4, 5), (2, 1, 1, 5), centred=True),
    "coils": lambda: fourier((2, 1, 4, 5), (4, 5), (3, 4, 5)),
    "coils for each sample": lambda: fourier((2, 1, 5, 4), (2, 1, 1, 4), (2, 3, 5, 4), True),
    "real coils on a line": lambda: fourier((2, 1, 7), (4, 7), (4, 7), dtype=torch.float64),
    "coils through time": lambda: fourier((2, 1, 2, 3, 4), (2, 3, 4), (3, 1, 3, 4), ndim=2),
}
DTYPES = [torch.float64, torch.cdouble]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", CASES)
def test_the_map_and_its_adjoint_equal_the_matrix(case, dtype):
    measurement, shape, linear = CASES[case]()
    W, signal = matrix_of(linear, shape), torch.randn(shape, dtype=dtype)
    data = measurement(signal)
    assert data.shape == linear(np.zeros(shape)).shape
    np.testing.assert_allclose(data.flatten(), W @ signal.flatten().numpy(), atol=1e-12)

    data = torch.randn_like(data)
    expected = (W.conj().T @ data.flatten().numpy()).reshape(shape)
    np.testing.assert_allclose(measurement.adjoint(data), expected, atol=1e-12)
    assert measurement.starting_signal(data, signal).shape == shape
    assert measurement.starting_signal(data, signal).dtype == dtype


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "weight", "within"),
    [
        (torch.float64, 3.0, 1e-11),
        (torch.cdouble, [0.2, 40.0], 1e-11),
        (torch.float32, [1e-4, 1e8], 5e-5),
        (torch.cfloat, 1e6, 5e-5),
    ],
)
@pytest.mark.parametrize("case", CASES)
def test_the_update_equals_least_squares(case, dtype, weight, within):
    measurement, shape, linear = CASES[case]()
    fit = torch.randn(shape, dtype=dtype)
    mu, weight = fit.real.new_tensor(1.5), fit.real.new_tensor(weight)
    if measurement.is_sampled:
        whole, solver, *_ = measurement.sampled_form(fit)
        precise = measurement.sampled_form(torch.zeros(shape).double()).whole
        W, solve = matrix_of(lambda z: precise(torch.from_numpy(z)), shape), solver(mu, weight)
    else:
        whole, W = measurement, matrix_of(linear, shape)
        solve = measurement.weighted_signal_solve(mu, weight, fit)
    data = whole(torch.randn_like(fit))
    data = data + 0.1 * torch.randn_like(data) * (dtype in DTYPES)
    found = solve(fit, data)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, minimiser(W, fit, data, mu, weight), atol=within)


@pytest.mark.parametrize("case", [name for name in CASES if "valid" in name or "coils" in name])
def test_a_sampled_form_is_the_map_until_that_changes(case):
    measurement, shape, _ = CASES[case]()
    signal = torch.randn(shape, dtype=torch.cdouble)
    whole, _, sample, spread = measurement.sampled_form(signal)
    assert measurement.is_sampled
    torch.testing.assert_close(sample(whole(signal)), measurement(signal))
    above, below = torch.randn_like(whole(signal)), torch.randn_like(measurement(signal))
    torch.testing.assert_close((sample(above) * below).sum(), (above * spread(below)).sum())
    measurement.register_forward_hook(lambda _, inputs, output: 2 * output)
    assert not measurement.is_sampled


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("case", ["valid", "means", "downsample", "centred", "coils"])
def test_half_precision_is_computed_in_float32(case, dtype):
    measurement, shape, _ = CASES[case]()
    signal = torch.randn(shape).to(dtype)
    torch.testing.assert_close(measurement(signal), measurement(signal.float()))
    data = measurement(signal).real.to(dtype)
    torch.testing.assert_close(measurement.adjoint(data), measurement.adjoint(data.float()))


@pytest.mark.parametrize(("factor", "taps"), [(2, 2), (2, 8), (3, 3), (3, 11), (4, 6)])
def test_a_symmetric_kernel_of_the_factors_parity_is_centred_on_its_block(factor, taps):
    half, ramp = torch.rand(taps), torch.arange(36.0)[None, None]
    kernel = (half + half.flip(0)) / (2 * half.sum())
    found, means = Downsample(factor, kernel)(ramp), Downsample(factor)(ramp)
    torch.testing.assert_close(found[..., 2:-2], means[..., 2:-2])


@pytest.mark.parametrize(
    "make",
    [
        lambda: Blur(3 * torch.rand(2, 1, 4, 3), "valid"),
        lambda: Downsample(2),
        lambda: Downsample(4, torch.rand(5, 4)),
        lambda: Fourier(torch.ones(8, 12), 5 * torch.randn(8, 8, 12, dtype=torch.cfloat), True),
    ],
)
def test_the_start_has_the_brightness_of_the_signal_up_to_its_edges(make):
    measurement, flat = make(), torch.full((2, 1, 8, 12), 0.7)
    torch.testing.assert_close(measurement.starting_signal(measurement(flat), flat), flat)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Blur(torch.tensor([[1.0, -1.0]]), "valid"),
        lambda: Downsample(2, torch.zeros(2, 2)),
        lambda: Fourier(torch.ones(4, 6), torch.ones(2, 4, 6).tril()),
        lambda: Fourier(torch.ones(4, 6), torch.zeros(2, 4, 6)),
    ],
)
def test_the_start_stays_small_where_the_map_sees_nothing(make):
    measurement, signal = make(), torch.rand(1, 1, 4, 6)
    assert measurement.starting_signal(measurement(signal), signal).abs().max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("kind", ["valid", "downsample", "coils"])
def test_a_kernel_or_the_coils_can_be_learned(kind, gradient):
    net, signal = network(iterations=3, gradient=gradient)
    mask = torch.rand(4, 6) > 0.4
    make, values = {
        "valid": (lambda k: Blur(k, "valid", weight=2.0), torch.rand(2, 1, 2, 3).double()),
        "downsample": (lambda k: Downsample(2, k), torch.rand(2, 4).double()),
        "coils": (lambda c: Fourier(mask, c, True, weight=2.0), torch.randn(2, 4, 6).cdouble()),
    }[kind]
    data = make(values)(signal)
    assert torch.autograd.gradcheck(
        lambda own: net(data, make(own)), values.requires_grad_(), fast_mode=True
    )


def test_a_fourier_from_before_coils_opens():
    old, signal = Fourier(torch.rand(4, 6) > 0.5), torch.randn(1, 1, 4, 6)
    expected = old(signal)
    del old.coils, old.centred
    torch.testing.assert_close(pickle.loads(pickle.dumps(old))(signal), expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Blur(torch.ones(3, 3), "same"), "border must be one of circular, valid"),
        (lambda: Blur(torch.ones(5, 3), "valid"), "larger than the signal"),
        (lambda: Blur(torch.ones(2, 3, 3)), r"kernel\[:, None\]"),
        (lambda: Blur(torch.ones(3, 1, 3, 3)), "batch or 1"),
        (lambda: Blur(torch.ones(1, 1, 1, 3, 3)), "too many axes"),
        (lambda: Blur(torch.ones(0, 3)), "empty"),
        (lambda: Downsample(0), "factor must be a positive integer"),
        (lambda: Downsample(1.5), "factor must be a positive integer"),
        (lambda: Downsample(4), r"size \(4, 6\) is not a multiple of the factor 4"),
        (lambda: Downsample((2, 2, 2)), "3 more axes"),
        (lambda: Downsample(2, torch.ones(4)), "outer product"),
        (lambda: Downsample(2, torch.ones(8, 8)), "larger than the signal"),
        (lambda: Downsample(2, torch.full((2, 2), torch.nan)), "kernel contains NaN"),
        (lambda: Fourier(torch.ones(6), torch.ones(4, 6)), "coils of shape"),
        (lambda: Fourier(torch.ones(6), torch.ones(3, 6, 4)), "coils of shape"),
        (lambda: Fourier(torch.ones(6), torch.ones(3, 2, 4, 6)), "coils of shape"),
        (lambda: Fourier(torch.ones(6), torch.full((3, 4, 6), torch.nan)), "coils contains NaN"),
        (lambda: Fourier(torch.ones(6), None, "yes"), "centred must be True or False"),
        (lambda: Fourier(torch.ones(6), weight=1, loss="poisson"), "complex"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()(torch.ones(2, 1, 4, 6))


def test_coils_need_one_channel_and_data_for_each_of_them():
    measurement = Fourier(torch.ones(6), torch.ones(3, 4, 6))
    with pytest.raises(ValueError, match=r"do not fit a signal of shape \(2, 3, 4, 6\)"):
        measurement(torch.ones(2, 3, 4, 6))
    with pytest.raises(ValueError, match=r"do not fit data of shape \(2, 1, 4, 6\)"):
        measurement.adjoint(torch.ones(2, 1, 4, 6))
