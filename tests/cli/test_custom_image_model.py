"""A user's image model is one file, which ``restore``, ``evaluate`` and ``export`` all serve."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from PIL import Image
from skimage import data

import deepadmm as da
from deepadmm.io.models import descriptions
from deepadmm.measurements import Blur

MINE = """
import deepadmm as da
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask

@da.register
class Smoother(da.imaging.ImageModel):
    def forward(self, images, sigma):
        mean, level = da.imaging.local_mean(images), sigma[:, None, None, None]
        detail = self.network(self.padded((images - mean) / level))
        return mean + level * self.cropped(detail, images)

@da.register
class Negative(da.imaging.ImageModel):
    takes_sigma = False
    def forward(self, images):
        return 1 - images

@da.register
class Deblurrer(da.imaging.ImageModel):
    measurements = (Blur,)
    def forward(self, data, measurement, sigma):
        return self.network(data, measurement) + sigma[:, None, None, None]

class Adjoint(da.imaging.ImageModel):
    takes_sigma = False
    def forward(self, data, measurement):
        return measurement.adjoint(data)

for kind in (Fourier, Jpeg, Mask):
    da.register(type(f"Undo{kind.__name__}", (Adjoint,), {"measurements": (kind,)}))
"""
GREY = data.camera()[100:132, 200:232]
PIXELS = torch.from_numpy(GREY / 255).float()[None, None]
needs_fft_export = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="PyTorch 2.6 exports no FFT"
)


@pytest.fixture
def save(deepadmm, tmp_path, monkeypatch):
    """Save the user's class of that name as ``model``, which loads only with ``--import mine``."""
    Path("mine.py").write_text(MINE), Path("set").mkdir(), Image.fromarray(GREY).save("set/a.png")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(descriptions, "_known", dict(descriptions._known))

    def save(name):
        with monkeypatch.context() as patch:
            patch.setattr(descriptions, "_known", known := dict(descriptions._known))
            runpy.run_path("mine.py")
            network = da.ADMMNet([da.ConvDictionary(1, 8, (3, 3))], iterations=2, smooth=9.0)
            da.save(model := known[name](network), "model")
        return model.requires_grad_(False)

    yield save
    sys.modules.pop("mine", None)


def read(name):
    with Image.open(name) as image:
        return np.asarray(image, float)


def levels(images):
    return 255 * images[0, 0].clamp(0, 1).numpy()


def test_a_denoiser_restores_and_is_scored(save, deepadmm):
    model, line = save("Smoother"), "restore set/a.png --model model --sigma 20 -o out.png"
    assert "--import" in deepadmm(line)[2][0]
    assert deepadmm(f"{line} --import mine") == (0, "out.png: denoised at sigma 20.0\n", [])
    expected = levels(model.restore(PIXELS, None, 20 / 255))
    np.testing.assert_allclose(read("out.png"), expected, atol=0.51)
    assert "(estimated)" in deepadmm("restore set/a.png --model model -o blind.png")[1]
    status, said, _ = deepadmm("evaluate model --import mine --data set --sigma 20 -o scores.csv")
    assert (status, said.splitlines()[1]) == (0, "Conditions: Gaussian noise of sigma 20")
    assert pd.read_csv("scores.csv")["input_psnr"].item() == pytest.approx(22.1, abs=0.5)


def test_a_denoiser_without_a_noise_level_restores_a_stack(save, deepadmm):
    save("Negative"), tifffile.imwrite("a.tif", np.stack([GREY] * 2), photometric="minisblack")
    line = "restore a.tif --model model --import mine -o out.tif"
    assert "Negative takes no noise level" in deepadmm(f"{line} --sigma 5")[2][0]
    assert deepadmm(line) == (0, "out.tif: 2 of 2 planes: denoised\n", [])
    np.testing.assert_array_equal(tifffile.imread("out.tif"), [255 - GREY] * 2)
    assert deepadmm("evaluate model --data set")[0] == 0


def test_a_deblurrer_takes_only_the_flags_of_a_blur(save, deepadmm):
    model, kernel = save("Deblurrer"), torch.ones(3, 3) / 9
    np.save("k.npy", kernel)
    line = "restore set/a.png --model model --import mine -o out.png"
    assert deepadmm(line)[2][0].endswith("but it was given no measurement. Give --blur.")
    assert "takes a Blur, but it was given a Downsample" in deepadmm(f"{line} --scale 2")[2][0]
    assert deepadmm(f"{line} --blur k.npy --sigma 3")[0] == 0
    expected = levels(model.restore(PIXELS, Blur(kernel, "valid"), 3 / 255))[1:-1, 1:-1]
    np.testing.assert_allclose(read("out.png"), expected, atol=0.51)
    assert deepadmm("evaluate model --data set --blur k.npy")[::2] == (0, [])
    assert deepadmm("evaluate model --data set --scale 2")[2][0].endswith("one of --blur")


def test_a_model_for_jpeg_gets_the_coefficients_of_the_pixels(save, deepadmm):
    save("UndoJpeg"), Image.fromarray(GREY).save("a.jpg", quality=20)
    assert deepadmm("restore a.jpg --model model --import mine -o out.png")[0] == 0
    np.testing.assert_allclose(read("out.png"), read("a.jpg"), atol=1)
    assert "JPEG quality 30" in deepadmm("evaluate model --data set --quality 30")[1]


def test_a_model_for_masks_fills_in_pixels(save, deepadmm):
    save("UndoMask"), np.save("known.npy", GREY > 50)
    assert (
        deepadmm("restore set/a.png --model model --import mine --mask known.npy -o b.png")[0] == 0
    )
    np.testing.assert_array_equal(read("b.png"), GREY * (GREY > 50))
    assert "a share of 0.5 kept" in deepadmm("evaluate model --data set")[1]
    refusal = "deepadmm: error: degradation.keep must be in (0, 1], got 2.0"
    assert deepadmm("evaluate model --data set --keep 2") == (1, "", [refusal])


def test_a_model_for_fourier_samples_reads_k_space(save, deepadmm):
    save("UndoFourier"), np.save("k.npy", np.fft.fft2(GREY, norm="ortho"))
    assert deepadmm("restore k.npy --model model --import mine -o out.npy")[0] == 0
    np.testing.assert_allclose(np.load("out.npy"), GREY, atol=1e-3)
    assert deepadmm("evaluate model --data set --keep 0.5")[::2] == (0, [])


@pytest.mark.slow
@needs_fft_export
@pytest.mark.parametrize(("name", "flags"), [("Smoother", ""), ("Deblurrer", "--blur k.npy")])
def test_the_exported_program_equals_restore(name, flags, save, deepadmm):
    model, kernel = save(name), torch.ones(3, 3) / 9
    np.save("k.npy", kernel)
    line = "export model --import mine --shape 1 16 16 -o model.pt2"
    if flags:
        assert "takes a Blur, but it was given no measurement" in deepadmm(line)[2][0]
    assert deepadmm(f"{line} {flags}")[::2] == (0, [])
    images, sigma = torch.rand(3, 1, 16, 16), torch.rand(3) / 5
    expected = model.restore(images, Blur(kernel) if flags else None, sigma)
    torch.testing.assert_close(torch.export.load("model.pt2").module()(images, sigma), expected)
