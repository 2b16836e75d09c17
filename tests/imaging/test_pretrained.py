"""The models that ship, on a photograph that they were not trained on."""

from importlib.resources import files

import pytest
import torch
from skimage import data
from skimage.restoration import denoise_nl_means

import deepadmm as da
from deepadmm.imaging import tiled

CLEAN = torch.from_numpy(data.camera()[80:272, 160:352] / 255).float()[None, None]


def psnr(restored, clean=CLEAN):
    return -10 * (torch.as_tensor(restored) - clean).square().mean().log10().item()


@pytest.mark.parametrize("name", ["denoise", "jpeg"])
def test_a_model_is_small(name):
    assert len((files("deepadmm") / "pretrained" / f"{name}.safetensors").read_bytes()) < 2e6
    assert sum(p.numel() for p in da.load(name).parameters()) <= 150_000


@pytest.mark.parametrize("sigma", [10 / 255, 25 / 255, 50 / 255])
def test_the_denoiser_beats_non_local_means_without_being_told_sigma(sigma):
    noisy = CLEAN + sigma * torch.randn_like(CLEAN)
    tries = [
        denoise_nl_means(noisy[0, 0].numpy(), 5, 6, h * sigma, sigma=sigma) for h in (0.6, 0.8)
    ]
    assert psnr(da.load("denoise")(noisy)) > max(map(psnr, tries)) + 0.5


def test_opponent_colours_beat_a_channel_at_a_time():
    clean = torch.from_numpy(data.chelsea()[60:156, 100:196] / 255).float().movedim(-1, 0)[None]
    model, noisy = da.load("denoise"), clean + 0.1 * torch.randn_like(clean)
    separately = model(noisy.transpose(0, 1), 0.1).transpose(0, 1)
    assert psnr(model(noisy, 0.1), clean) > psnr(separately, clean) + 1


def test_tiles_leave_no_seam():
    model, noisy = da.load("denoise"), CLEAN + 0.1 * torch.randn_like(CLEAN)
    difference = tiled(lambda tile: model(tile, 0.1), noisy, tile=96) - model(noisy, 0.1)
    step = difference.diff(dim=-1)[..., 95]
    assert step.abs().max() < 2 / 255
    assert difference.square().mean().sqrt() < 0.5 / 255
