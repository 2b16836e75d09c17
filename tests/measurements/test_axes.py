"""No axis is taken for another in silence."""

import numpy as np
import pytest
import scipy.ndimage
import torch

import deepadmm as da
from deepadmm.imaging import Denoiser
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix
from tests.problems import image_network

pytestmark = pytest.mark.filterwarnings("error")


def convolved(plane, kernel):
    return scipy.ndimage.convolve(plane.numpy(), kernel.numpy(), mode="wrap")


@pytest.mark.parametrize("size", [(8,), (8, 6), (4, 5, 6)])
def test_a_kernel_for_each_channel_blurs_that_channel(size):
    signal, kernels = torch.randn(2, 3, *size).double(), torch.rand(3, *[3] * len(size)).double()
    blur = Blur(kernels, weight=2.0)
    expected = [[convolved(*pair) for pair in zip(one, kernels, strict=True)] for one in signal]
    np.testing.assert_allclose(blur(signal), expected, atol=1e-12)

    basis = torch.eye(signal[0].numel()).double().reshape(-1, 3, *size)
    same = Matrix(blur(basis).flatten(1).T, weight=2.0, signal_shape=(3, *size))
    net = da.ADMMNet([da.ConvDictionary(3, 4, [2] * len(size)).double()], iterations=3)
    torch.testing.assert_close(net(signal, blur), net(signal.flatten(1), same))


@pytest.mark.parametrize(
    ("shape", "taps"),
    [((1, 3, 4, 5, 6), (3, 3, 3)), ((2, 8, 6), (3, 3)), ((2, 5, 7), (5, 7)), ((2, 9), (3,))],
)
def test_other_kernels_slide_along_all_their_axes(shape, taps):
    signal, kernel = torch.randn(shape).double(), torch.rand(taps).double()
    expected = convolved(signal, kernel.reshape([1] * (len(shape) - len(taps)) + list(taps)))
    np.testing.assert_allclose(Blur(kernel)(signal), expected, atol=1e-12)


def test_a_kernel_that_would_mix_channels_is_refused():
    with pytest.raises(ValueError, match="batch, channels"):
        Blur(torch.ones(2, 3, 3))(torch.ones(1, 3, 8, 8))
    with pytest.raises(ValueError, match="mix the channels"):
        da.ADMMNet([da.ConvDictionary(3, 4, (3,))])(torch.ones(1, 3, 8), Blur(torch.ones(2, 3)))


def test_fourier_does_not_take_an_image_for_rows():
    mask, image = torch.rand(8, 8) > 0.5, torch.randn(1, 8, 8)
    with pytest.raises(ValueError, match="ndim=2"):
        Fourier(mask)(image)
    with pytest.warns(UserWarning, match="ndim=2"):
        rows = Fourier(mask)(image[0])
    torch.testing.assert_close(rows, mask * torch.fft.fft(image[0], norm="ortho"))
    torch.testing.assert_close(Fourier(mask, ndim=1)(image[0]), rows)
    for same in image, image[0], image[None]:
        expected = mask * torch.fft.fft2(same, norm="ortho")
        torch.testing.assert_close(Fourier(mask, ndim=2)(same), expected)


@pytest.mark.parametrize("mask_shape", [(8,), (2, 8), (5, 1, 8)])
def test_fourier_takes_one_dimensional_signals(mask_shape):
    mask, signal = torch.rand(mask_shape) > 0.5, torch.randn(5, 2, 8)
    torch.testing.assert_close(Fourier(mask)(signal), mask * torch.fft.fft(signal, norm="ortho"))


@pytest.mark.parametrize("kind", [Mask, Fourier, Jpeg])
def test_one_for_each_sample_is_not_taken_for_one_for_each_channel(kind):
    values = torch.ones(3, 8, 8)
    with pytest.warns(UserWarning, match=r"\[:, None\]"):
        kind(values)(torch.ones(3, 3, 8, 8))
    with pytest.raises(ValueError, match=r"\[:, None\]"):
        kind(values)(torch.ones(3, 1, 8, 8))
    kind(values)(torch.ones(2, 3, 8, 8))
    kind(values[None])(torch.ones(3, 3, 8, 8))


def test_channels_last_is_refused():
    images = torch.rand(3, 3, 16, 16)
    with pytest.raises(ValueError, match="samples of shape"):
        Matrix(torch.ones(2, 768), signal_shape=(3, 16, 16))(images.movedim(1, -1))
    with pytest.raises(ValueError, match="channels last"):
        Denoiser(image_network())(images.movedim(1, -1), 0.1)
    with pytest.raises(ValueError, match="one for each image"):
        Denoiser(image_network())(images, torch.rand(1, 3, 1, 1))
