"""Frozen image models against the models that they were made from."""

import pytest
import torch
from skimage import data

import deepadmm as da
from deepadmm.measurements import Blur, Downsample, Fourier, Jpeg, Mask
from tests.spying import Spy

TABLE = torch.full((8, 8), 30.0)
CASES = {
    "denoise": ("denoise", 1, lambda: None),
    "denoise in colour": ("denoise", 3, lambda: None),
    "denoise-v1": ("denoise-v1", 1, lambda: None),
    "camera": ("camera", 3, lambda: None),
    "jpeg": ("jpeg", 1, lambda: Jpeg(TABLE / 255)),
    "jpeg-v1": ("jpeg-v1", 1, lambda: Jpeg(TABLE / 255)),
    "deblur": ("reconstruct", 3, lambda: Blur(torch.ones(3, 3) / 9)),
    "inpaint": ("reconstruct", 1, lambda: Mask(torch.rand(24, 40) > 0.4)),
    "enlarge": ("reconstruct", 1, lambda: Downsample(2)),
    "mri": ("mri", 1, lambda: Fourier(torch.rand(24, 40) > 0.4)),
}


def photograph(channels):
    crop = torch.from_numpy(data.astronaut()[100:124, 200:240, :channels] / 255)
    return crop.float().movedim(-1, 0)[None]


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (name != "denoise")) for name in CASES]
)
def test_it_restores_as_the_modules_do_and_inverts_nothing(case):
    name, channels, make = CASES[case]
    model, measurement, clean = da.load(name), make(), photograph(channels)
    given = clean + 0.1 * torch.randn_like(clean) if measurement is None else measurement(clean)
    sigma = [0.05] * model.takes_sigma
    with torch.no_grad(), da.backends.use("modules"):
        wanted = model.restore(given, measurement, *sigma)
    frozen = model.freeze(given.shape[1:], measurement)
    with Spy() as spy:
        found = frozen(given, *sigma)
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-4)
    torch.testing.assert_close(frozen.restore(given, None, *sigma), found)
    assert not {name for name, _ in spy.calls} & {"linalg_inv_ex", "linalg_eigh"}
    with pytest.raises(ValueError, match="was frozen for inputs of shape"):
        frozen(given[..., :16], *sigma)


@pytest.mark.slow
def test_without_a_measurement_it_takes_the_models_own_arguments():
    image, denoiser, jpeg, mri = photograph(1), *map(da.load, ("denoise", "jpeg", "mri"))
    with torch.no_grad():
        wanted = denoiser.encode(image, sigma=0.1)
        torch.testing.assert_close(denoiser.freeze((1, 24, 40)).encode(image, sigma=0.1), wanted)
        torch.testing.assert_close(jpeg.freeze((1, 24, 40))(image, TABLE), jpeg(image, TABLE))
        kspace, mask = torch.fft.fft2(image), torch.rand(24, 40) > 0.4
        torch.testing.assert_close(mri.freeze((1, 24, 40))(kspace, mask), mri(kspace, mask))
    with pytest.raises(ValueError, match=r"needs \(channels, H, W\)"):
        denoiser.freeze((24, 40))


@pytest.mark.slow
def test_encode_uses_the_built_in_measurement():
    image, reconstructor, mri = photograph(1), da.load("reconstruct"), da.load("mri")
    blur, mask = Blur(torch.ones(3, 3) / 9), torch.rand(24, 40) > 0.4
    kspace = Fourier(torch.ones_like(mask), centred=True)(image)  # more than the mask measures
    with torch.no_grad():
        wanted = reconstructor.encode(image, blur, 0.05)
        torch.testing.assert_close(reconstructor.freeze(None, blur).encode(image, 0.05), wanted)
        wanted = mri.encode(kspace, mask, centred=True)
        frozen = mri.freeze(None, Fourier(mask, centred=True))
        torch.testing.assert_close(frozen.encode(kspace), wanted)


def test_the_data_may_be_a_keyword_and_a_second_measurement_is_refused():
    image, blur = photograph(1), Blur(torch.ones(3, 3) / 9)
    denoise, deblur = (
        da.load("denoise").freeze((1, 24, 40)),
        da.load("reconstruct").freeze(None, blur),
    )
    torch.testing.assert_close(denoise(images=image, sigma=0.1), denoise(image, 0.1))
    with pytest.raises(ValueError, match="was frozen for inputs of shape"):
        denoise(images=image[..., :16], sigma=0.1)
    for arguments in (blur,), (blur, 0.1):
        with pytest.raises(ValueError, match=r"takes only \(data, sigma\)"):
            deblur(image, *arguments)
