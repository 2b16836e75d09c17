"""What holds of the models with a measurement inside, whatever their weights."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from torch.testing import assert_close

import deepadmm as da
from deepadmm.data.degradations.mri import cartesian_mask, radial_mask, random_mask
from deepadmm.imaging import MriReconstructor, Reconstructor
from deepadmm.imaging.kspace import estimate_coils, miscentred_axes
from deepadmm.measurements import Blur, Downsample, Fourier, Identity, Mask
from deepadmm.measurements.kernels import bicubic_kernel, gaussian_kernel
from tests.problems import perturbed

MEASUREMENTS = {
    "circular": Blur(gaussian_kernel(0.6)),
    "valid": Blur(torch.tensor([[0.6, 0.1], [0.2, 0.0], [0.0, 0.1]]), "valid"),
    "mask": Mask(torch.arange(18 * 24).reshape(18, 24) % 5 < 2),
    "blocks": Downsample(2),
    "bicubic": Downsample(3, bicubic_kernel(3)),
}


def network(channels, **arguments):
    arguments = {"smooth": 10.0, "iterations": 3, "untied": ["threshold"], **arguments}
    dictionary = da.ConvDictionary(channels, 12, (4, 4), stride=2)
    return da.ADMMNet([dictionary], shrinkage=da.penalties.Context(4), **arguments)


@pytest.fixture
def photographs():
    return perturbed(Reconstructor(network(1)).double()).eval()


@pytest.fixture
def mri():
    return perturbed(MriReconstructor(network(2)).double()).eval()


def scan(size=(20, 17), count=2):
    image, mask = torch.randn(count, 1, *size, dtype=torch.cdouble), torch.rand(size) < 0.5
    return Fourier(mask)(image), mask


def coils_of(size, count=4):
    angles = torch.arange(count).double()[:, None, None] * 2 * torch.pi / count
    rows, columns = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in size), indexing="ij")
    nearness = rows * angles.cos() + columns * angles.sin()
    return torch.polar(nearness.exp(), angles + nearness)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_noiseless_data_is_explained_by_the_result(name, channels, photographs):
    clean, measurement = torch.rand(2, channels, 18, 24).double(), MEASUREMENTS[name]
    data = measurement(clean)
    restored = photographs(data, measurement, 0)
    assert restored.shape == clean.shape
    miss = (measurement(restored) - data).norm()
    assert miss < 0.01 * data.norm()
    assert (measurement(photographs(data, measurement, 0.1)) - data).norm() > 10 * miss


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_a_photograph_does_not_depend_on_its_batch(name, photographs):
    measurement, sigma = MEASUREMENTS[name], torch.tensor([0.02, 0.05])
    data = measurement(torch.rand(2, 3, 18, 24).double())
    assert_close(
        photographs(data, measurement, sigma)[1:], photographs(data[1:], measurement, sigma[1:])
    )


@pytest.mark.parametrize("name", ["valid", "bicubic"])
def test_gradients_match_finite_differences(name, photographs):
    measurement = MEASUREMENTS[name]
    data = measurement(torch.rand(1, 1, 18, 24).double()).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda data: photographs(data, measurement, 0.05, pad=False), data, fast_mode=True
    )


@pytest.mark.parametrize("picture", ["page", "grass", "camera"])
def test_a_small_pictures_texture_is_not_taken_for_noise(picture, photographs):
    halving = Downsample(2, bicubic_kernel(2))
    small = halving(
        torch.from_numpy(getattr(skimage.data, picture)()[:188, :384] / 255)[None, None]
    )
    assert photographs.estimate(small, halving) == 0
    noisy = small + 0.06 * torch.randn_like(small)
    assert photographs.estimate(noisy, halving).item() == pytest.approx(0.06, rel=0.3)


@pytest.mark.parametrize("name", ["circular", "valid"])
def test_a_blurs_schedule_gets_the_gradient_of_finite_differences(name, photographs, monkeypatch):
    monkeypatch.setattr("deepadmm.measurements.blur._TOLERANCE", 1e-9)
    measurement, schedule = MEASUREMENTS[name], photographs.schedules["blur"]
    data = measurement(torch.rand(1, 1, 18, 24).double())

    def restored(weights):
        given = {"schedules.blur.trend.log_weight": weights}
        return torch.func.functional_call(photographs, given, (data, measurement, 0.05))

    assert torch.autograd.gradcheck(restored, schedule.trend.log_weight, fast_mode=True)


def test_each_kernel_of_a_batch_has_its_own_steps(photographs):
    kernels = torch.stack([gaussian_kernel(0.4, 7), gaussian_kernel(1.5, 7)])[:, None]
    data, eases = torch.rand(2, 1, 18, 24).double(), []
    photographs.schedules["blur"].register_forward_pre_hook(lambda _, ease: eases.extend(ease))
    assert_close(
        photographs(data, Blur(kernels), 0.02)[1:], photographs(data[1:], Blur(kernels[1:]), 0.02)
    )
    assert eases[0][0] > 0 > eases[0][1]


@pytest.mark.parametrize("kernel", [torch.ones(1, 9), torch.ones(3, 3), torch.ones(7, 7)])
def test_only_a_blur_with_a_thin_margin_is_padded(kernel, photographs):
    data, blur = torch.rand(1, 1, 18, 24).double(), Blur(kernel / kernel.sum(), "valid")
    is_same = torch.equal(photographs(data, blur, 0.02), photographs(data, blur, 0.02, pad=False))
    assert is_same == (len(kernel) == 7)


def test_hidden_pixels_are_ignored_and_known_ones_kept(photographs):
    mask, clean = MEASUREMENTS["mask"], torch.rand(1, 1, 18, 24).double()
    restored = photographs(clean.where(mask.mask, torch.nan), mask)
    assert torch.equal(mask(restored), mask(clean))
    assert torch.equal(restored, photographs(clean, mask))


@pytest.mark.parametrize(
    ("measurement", "message"),
    [
        (Identity(), "a Blur, a Mask or a Downsample"),
        (Mask(torch.zeros(8, 8)), "nothing known"),
        (Mask(torch.ones(7, 8)), "does not fit"),
        (Blur(torch.ones(9, 9)), "kernel"),
    ],
)
def test_a_measurement_that_cannot_be_undone_is_named(measurement, message, photographs):
    with pytest.raises(ValueError, match=message):
        photographs(torch.rand(1, 1, 8, 8), measurement, 0.01)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_bicubic_reduction_is_pillows(scale):
    image = torch.rand(48, 48)
    expected = np.array(Image.fromarray(image.numpy()).resize([48 // scale] * 2, Image.BICUBIC))
    reduced = Downsample(scale, bicubic_kernel(scale))(image[None, None])[0, 0]
    assert_close(reduced[2:-2, 2:-2], torch.from_numpy(expected)[2:-2, 2:-2])


def test_measured_entries_of_k_space_are_kept_and_the_zeros_give_the_mask(mri):
    kspace, mask = scan()
    image = mri(kspace, mask)
    assert image.shape == kspace.shape
    assert_close(Fourier(mask)(image), kspace, atol=5e-3, rtol=0)
    assert torch.equal(mri(kspace), image)
    assert_close(mri(kspace[1:], mask), image[1:])


@pytest.mark.parametrize("unit", [1e-30, 1e30, 1j])
def test_units_and_a_constant_phase_pass_through(unit, mri):
    kspace, mask = scan()
    expected = mri.float()(kspace.cfloat(), mask, sigma=0.1)
    found = mri(unit * kspace.cfloat(), mask, sigma=0.1 * abs(unit))
    assert_close(found.cdouble() / unit, expected.cdouble(), atol=1e-3, rtol=0)


def test_centred_k_space_gives_the_same_image(mri):
    kspace, mask = scan()
    shifted = torch.fft.fftshift(mask)
    centred = Fourier(shifted, centred=True)(Fourier(mask).adjoint(kspace))
    assert_close(mri(centred, shifted, centred=True), mri(kspace, mask))


def test_coils_unfold_what_one_could_not_in_any_units(mri):
    image, coils = torch.randn(1, 1, 20, 16, dtype=torch.cdouble), coils_of((20, 16))
    mask = torch.arange(16) % 2 == 0
    kspace = Fourier(mask, coils)(image)
    assert (mri(kspace, mask, coils) - image).norm() < 0.1 * image.norm()
    assert_close(mri(1e-9 * kspace, mask, 1e-9 * coils), mri(kspace, mask, coils))


def test_the_brightness_reaches_every_context_but_the_first(mri):
    gradients = torch.autograd.grad(mri(*scan()).abs().sum(), list(mri.hints.parameters()))
    assert [bool(each.any()) for each in gradients] == [True, True]


def test_a_network_that_keeps_no_maps_gets_no_hints():
    model, (kspace, mask) = MriReconstructor(network(2, untied=[])).double(), scan()
    assert not model.hints
    assert_close(Fourier(mask)(model(kspace, mask)), kspace, atol=5e-3, rtol=0)


def test_empty_k_space_gives_an_empty_image(mri):
    kspace, mask = scan()
    assert not mri(0 * kspace, mask).any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda kspace, mask: (kspace.real, mask), "complex tensor"),
        (lambda kspace, mask: (kspace[0], mask), "complex tensor"),
        (lambda kspace, mask: (kspace * torch.nan, mask), "kspace contains NaN"),
        (lambda kspace, mask: (kspace, mask[1:]), "does not fit"),
        (lambda kspace, mask: (kspace, mask & False), "nothing known"),
        (lambda kspace, mask: (kspace.transpose(0, 1), mask), "sensitivities"),
        (lambda kspace, mask: (kspace, mask, coils_of((20, 17))), "do not fit"),
    ],
)
def test_bad_k_space_is_named(change, message, mri):
    with pytest.raises(ValueError, match=message):
        mri(*change(*scan()))


def test_both_models_are_saved(photographs, mri, tmp_path):
    cases = (photographs, (torch.rand(1, 1, 8, 8), Downsample(2), 0.0)), (mri, scan())
    for model, arguments in cases:
        da.save(model, tmp_path / "model")
        assert torch.equal(da.load(tmp_path / "model")(*arguments), model(*arguments))


def test_a_network_without_a_smooth_part_is_refused():
    with pytest.raises(ValueError, match="smooth part"):
        Reconstructor(network(1, smooth=None))


@pytest.mark.parametrize("draw", [radial_mask, cartesian_mask, random_mask])
@pytest.mark.parametrize("rate", [0.15, 0.25, 0.5])
def test_a_drawn_mask_has_its_rate_and_the_centre(draw, rate):
    for seed in range(4):
        mask = draw((96, 128), rate, np.random.default_rng(seed))
        assert mask[0, 0]
        assert float(mask.float().mean()) == pytest.approx(rate, rel=0.2)


@pytest.mark.parametrize("centred", [False, True])
def test_k_space_tells_its_centre_and_its_coils(centred):
    coils, image = coils_of((48, 40)), torch.zeros(1, 1, 48, 40).double()
    image[..., 8:40, 8:32] = 1
    everything = torch.tensor(True)
    kspace = Fourier(everything, coils, centred)(image)
    assert miscentred_axes(kspace, not centred) == "HW"
    assert miscentred_axes(kspace, centred) == ""
    expected = coils / coils.norm(dim=0)
    inner = ..., slice(12, 36), slice(12, 28)
    assert_close(
        estimate_coils(kspace, everything, centred)[0][inner], expected[inner], atol=0.02, rtol=0
    )
