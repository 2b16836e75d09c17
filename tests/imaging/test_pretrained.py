"""The models that ship, on a photograph that they were not trained on."""

import hashlib
from importlib.resources import files

import numpy as np
import pytest
import torch
from matplotlib.cbook import get_sample_data
from skimage import data
from skimage.restoration import denoise_nl_means, inpaint_biharmonic, wiener

import deepadmm as da
from deepadmm.data.degradations.mri import cartesian_mask, radial_mask, random_mask
from deepadmm.imaging import Denoiser, tiled
from deepadmm.io.images.jpeg import standard_table
from deepadmm.io.models.saved import PRETRAINED
from deepadmm.measurements import Blur, Downsample, Fourier, Jpeg, Mask
from deepadmm.measurements.kernels import bicubic_kernel

CLEAN = torch.from_numpy(data.camera()[80:272, 160:352] / 255).float()[None, None]


def psnr(restored, clean=CLEAN):
    return -10 * (torch.as_tensor(restored) - clean).square().mean().log10().item()


@pytest.mark.parametrize("name", PRETRAINED)
def test_a_model_is_small(name):
    assert len((files("deepadmm") / "pretrained" / f"{name}.safetensors").read_bytes()) < 2e6
    model = da.load(name)
    most = 250_000 if model.channels == 3 else 150_000
    most = 300_000 if name in ("reconstruct", "mri") else most
    assert sum(p.numel() for p in (model if most == 300_000 else model.network).parameters()) < most


@pytest.mark.parametrize(
    ("name", "digest"), [("denoise-v1", "52ede9a7ef6eccfb"), ("jpeg-v1", "c98d474a51a415bb")]
)
def test_the_first_releases_weights_stay(name, digest):
    content = (files("deepadmm") / "pretrained" / f"{name}.safetensors").read_bytes()
    assert hashlib.sha256(content).hexdigest().startswith(digest)


def test_the_denoiser_is_saved_with_its_colour_network(tmp_path):
    model, noisy = da.load("denoise"), torch.rand(1, 3, 24, 24)
    da.save(model, tmp_path / "both")
    assert torch.equal(
        da.load(tmp_path / "both")(noisy, 0.1), da.load("denoise-colour")(noisy, 0.1)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["denoise", "camera"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [0, 0.3 / 255, 1 / 255, 3 / 255])
def test_faint_noise_is_not_made_worse(name, channels, sigma):
    clean = torch.from_numpy(data.coffee()[:96, :96, :channels] / 255).float().movedim(-1, 0)[None]
    restored = da.load(name)(clean + sigma * torch.randn_like(clean), sigma)
    assert (restored - clean).square().mean().sqrt() < 1.05 * sigma + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [10 / 255, 25 / 255, 50 / 255])
def test_the_denoiser_beats_non_local_means_without_being_told_sigma(sigma):
    noisy = CLEAN + sigma * torch.randn_like(CLEAN)
    tries = [
        denoise_nl_means(noisy[0, 0].numpy(), 5, 6, h * sigma, sigma=sigma) for h in (0.6, 0.8)
    ]
    assert psnr(da.load("denoise")(noisy)) > max(map(psnr, tries)) + 0.5


def test_colour_beats_opponent_colours_which_beat_a_channel_at_a_time():
    clean = torch.from_numpy(data.chelsea()[60:156, 100:196] / 255).float().movedim(-1, 0)[None]
    model, noisy = da.load("denoise"), clean + 0.1 * torch.randn_like(clean)
    separately = model(noisy.transpose(0, 1), 0.1).transpose(0, 1)
    opponent = psnr(Denoiser(model.network)(noisy, 0.1), clean)
    assert psnr(model(noisy, 0.1), clean) > opponent > psnr(separately, clean) + 1


@pytest.mark.slow
@pytest.mark.parametrize("table", [standard_table(10), standard_table(90), [[20] * 8] * 8])
def test_the_jpeg_model_beats_the_first_releases_under_any_table(table):
    table = torch.tensor(table).float()
    cell = Jpeg(table / 255)
    decoded = cell.adjoint(cell.quantise(CLEAN - 0.5)) + 0.5
    new, old = (psnr(da.load(name)(decoded, table)) for name in ("jpeg", "jpeg-v1"))
    assert new > max(old, psnr(decoded)) + 0.1


@torch.no_grad()
def test_deblurring_beats_wiener_and_does_not_ring_at_the_borders():
    kernel, model = torch.eye(9) / 9, da.load("reconstruct")
    wrapped = Blur(kernel)(CLEAN) + 0.01 * torch.randn_like(CLEAN)
    tries = [wiener(wrapped[0, 0].numpy(), kernel.numpy(), weight) for weight in (2e-3, 6e-3, 0.02)]
    periodic = model(wrapped, Blur(kernel))
    assert psnr(periodic) > max(map(psnr, tries)) + 2.5
    inner = ..., slice(4, -4), slice(4, -4)
    real = model(wrapped[inner], Blur(kernel, "valid"))
    assert psnr(real[inner], CLEAN[inner]) > psnr(periodic[inner], CLEAN[inner]) - 1


@torch.no_grad()
def test_inpainting_beats_a_biharmonic_and_enlarging_a_bicubic():
    model, known = da.load("reconstruct"), torch.rand(CLEAN.shape[2:]) < 0.4
    smooth = inpaint_biharmonic(CLEAN[0, 0].numpy(), ~known.numpy())
    assert psnr(model(CLEAN * known, Mask(known))) > psnr(smooth) + 1
    halving = Downsample(2, bicubic_kernel(2))
    plain = torch.nn.functional.interpolate(halving(CLEAN), scale_factor=2, mode="bicubic")
    assert psnr(model(halving(CLEAN), halving)) > psnr(plain) + 2


@torch.no_grad()
@pytest.mark.parametrize("width", [9, 30])
def test_a_hole_in_a_plain_area_does_not_drift_towards_the_images_mean(width):
    halves = torch.where(torch.arange(192) < 96, 0.1, 0.8).expand(1, 1, 64, 192)
    known = (torch.arange(192) % 96 - 48).abs() > width / 2
    assert (da.load("reconstruct")(halves, Mask(known)) - halves).abs().max() < 2 / 255


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize("draw", [radial_mask, cartesian_mask, random_mask])
def test_mri_beats_zero_filling_under_any_mask_and_a_phase(draw):
    with get_sample_data("s1045.ima.gz") as file:
        head = np.frombuffer(file.read(), ">u2").reshape(128, 2, 128, 2).mean((1, 3))
    head = torch.from_numpy(head / head.max()).float()[None, None]
    fourier = Fourier(draw((128, 128), 0.3, np.random.default_rng(0)))
    kspace = fourier(torch.polar(head, torch.linspace(0, 2, 128).expand_as(head)))
    restored, plain = da.load("mri")(kspace), fourier.adjoint(kspace)
    assert psnr(restored.abs(), head) > psnr(plain.abs(), head) + 4


def test_tiles_leave_no_seam():
    model, noisy = da.load("denoise"), CLEAN + 0.1 * torch.randn_like(CLEAN)
    difference = tiled(lambda tile: model(tile, 0.1), noisy, tile=96) - model(noisy, 0.1)
    step = difference.diff(dim=-1)[..., 95]
    assert step.abs().max() < 2 / 255
    assert difference.square().mean().sqrt() < 0.5 / 255
