"""``restore --model mri`` on k-space in other orders, centrings and positions."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from deepadmm.io.kspace.layout import Layout
from tests.scans import LINES, body, psnr, sensitivities, transformed

BODY, COILS = body(), sensitivities()
SLICES = np.stack([BODY, body("moon")])
FULL = transformed(SLICES[:, None] * COILS)
KSPACE = FULL * LINES


@pytest.fixture
def restore(deepadmm):
    """Returns the image if there is one, what was said, and the lines of errors."""

    def run(kspace, flags="--centred"):
        np.save("k.npy", kspace)
        status, said, errors = deepadmm(f"restore k.npy --model mri {flags} -o out.npy --force")
        return None if status else np.load("out.npy"), said, errors

    return run


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["SHWC", "WCTH", "hwcs"])
def test_any_order_of_axes_gives_the_same_images(axes, restore):
    expected = restore(KSPACE)[0]
    assert psnr(expected, SLICES) > 40
    order = axes.upper().replace("T", "S")
    found, _, errors = restore(np.einsum(f"SCHW->{order}", KSPACE), f"--centred --axes {axes}")
    assert errors == []
    assert_allclose(found, expected, atol=1e-6)


def test_slices_and_times_keep_their_order_before_the_image(restore):
    gains = np.arange(1, 5).reshape(2, 2, 1, 1)
    kspace = np.einsum("TSHW->HTWS", gains * transformed(BODY) * LINES)[:, :, :, None]
    found, said, _ = restore(kspace, "--centred --axes HTWCS")
    assert "2 slices of 56×48 at 2 times" in said
    assert_allclose(found, gains * restore(transformed(BODY) * LINES)[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mask", "coils"),
    [
        (LINES, COILS.transpose(1, 2, 0)),
        (LINES | np.zeros((48, 1), bool), COILS),
        (LINES[:, None], COILS.transpose(1, 2, 0)[None]),
        (LINES[None, :, None], COILS[None]),
    ],
    ids=["lines", "matrix", "column", "three axes"],
)
def test_masks_and_sensitivities_follow_the_axes(mask, coils, restore):
    is_turned = mask.shape == (56, 1)
    if is_turned:
        coils = coils.swapaxes(1, 2)
    np.save("m.npy", mask), np.save("c.npy", coils)
    axes = "WHC" if is_turned else "HWC"
    flags = f"--centred --axes {axes} --mask m.npy --coils c.npy"
    found, said, errors = restore(np.einsum(f"CHW->{axes}", FULL[0]), flags)
    assert (errors, f"{LINES.mean():.0%} of k-space" in said) == ([], True)
    assert psnr(found, BODY) > 45


@pytest.mark.parametrize(
    ("kspace", "flags", "message"),
    [
        (KSPACE[:1].transpose(0, 2, 3, 1), "", "--axes SHWC"),
        (KSPACE[0].transpose(1, 2, 0), "", "--axes HWC"),
        (KSPACE[None], "", "any other order with --axes"),
        (KSPACE, "--axes CHW", "names 3 axes"),
        (KSPACE, "--axes SSHW", "each axis once"),
        (KSPACE, "--axes SCHX", "include H and W"),
        (KSPACE[0, :3], "--axes SHW --coils c.npy", "read as --axes SHW"),
    ],
)
def test_axes_that_do_not_fit_are_refused(kspace, flags, message, restore):
    np.save("c.npy", COILS)
    _, _, errors = restore(kspace, f"--centred {flags}")
    assert (message in errors[-1], Path("out.npy").exists()) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kspace", "advice"),
    [(KSPACE[0], "--axes CHW"), (KSPACE.swapaxes(0, 1), "--axes CSHW")],
    ids=["three axes", "four axes"],
)
def test_coils_in_the_place_of_slices_get_a_warning(kspace, advice, restore):
    assert advice in restore(kspace)[2][0]
    assert restore(kspace, f"--centred {advice}")[2] == []


def test_many_coils_in_the_place_of_columns_get_a_warning(restore):
    kspace = transformed(sensitivities(16) * BODY)[None, :, 12:36, 16:40].transpose(0, 2, 3, 1)
    assert "frequencies along its second axis" in restore(kspace)[2][0]


def test_slices_get_no_warning_but_the_assumption_is_stated(restore):
    _, said, errors = restore(transformed(SLICES) * LINES)
    assert (errors, "--axes CHW" in said) == ([], True)
    assert "--axes" not in restore(transformed(SLICES) * LINES, "--centred --axes SHW")[1]


@pytest.mark.slow
@pytest.mark.parametrize("offset", [(5, 0), (0, 5), (-3, -4)])
def test_coils_are_estimated_around_the_echo(offset, restore):
    usual = psnr(restore(KSPACE[:1])[0], BODY)
    found, _, errors = restore(np.roll(FULL[:1], offset, (2, 3)) * LINES)
    assert errors == []
    assert psnr(found, BODY) > usual - 3


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_fastmri_header_implies_centring_unless_the_data_denies_it(is_centred, deepadmm):
    kspace = transformed(BODY) * LINES
    if not is_centred:
        kspace = np.fft.fft2(BODY, norm="ortho") * np.fft.ifftshift(LINES)
    with h5py.File("a.h5", "w") as file:
        file.update(kspace=kspace[None], ismrmrd_header="<ismrmrdHeader/>")
    status, said, errors = deepadmm("restore a.h5 --model mri -o out.npy")
    assert (status, errors, "header" in said) == (0, [], is_centred)
    assert psnr(np.load("out.npy")[0], BODY) > 30


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kspace", "flags", "message"),
    [
        (transformed(BODY), "", "add --centred"),
        (np.fft.ifftshift(transformed(BODY), 0), "--centred", "fftshift along H"),
        (np.fft.ifftshift(transformed(BODY), 0), "", "fftshift along W"),
        (np.fft.fftshift(np.fft.fft2(BODY)), "--centred", "quadrants swapped"),
        (np.fft.ifftshift(transformed(BODY)), "", "quadrants swapped"),
    ],
)
def test_every_wrong_centring_gets_one_warning(kspace, flags, message, restore):
    (warning,) = restore(kspace, flags)[2]
    assert message in warning


@pytest.mark.parametrize("coils", [np.fft.fftshift(COILS, (1, 2)), COILS.conj(), COILS[::-1]])
def test_sensitivities_that_do_not_go_with_the_data_get_a_warning(coils, restore):
    np.save("c.npy", coils)
    assert "cannot explain" in restore(KSPACE[0], "--centred --coils c.npy")[2][0]


def test_each_slice_gets_its_own_mask_when_there_are_as_many_coils():
    masks = torch.rand(4, 48, 56) < 0.5
    spread = Layout("SCHW", (4, 4, 48, 56)).spread("--mask", masks, is_mask=True)
    assert torch.equal(spread, masks[:, None].expand(4, 4, 48, 56))


def test_empty_slices_around_a_volume_are_not_taken_for_frequencies(restore):
    kspace = np.pad(transformed(SLICES) * LINES, [(7, 7), (0, 0), (0, 0)])
    assert restore(kspace, "--centred --axes SHW")[2] == []


@pytest.mark.slow
def test_frequencies_along_the_slices_get_a_warning(restore):
    volume = np.pad(np.stack([BODY[::3, ::3]] * 12), [(2, 2), (0, 0), (0, 0)])
    kspace = np.fft.fftshift(np.fft.fft(transformed(volume), axis=0), 0)
    assert "frequencies along its first axis" in restore(kspace)[2][0]


def test_the_advised_shifts_are_exact_for_odd_sizes(restore):
    image = BODY[:47, :55]
    kspace = np.fft.fft2(image, norm="ortho")
    assert "apply ifftshift along W" in restore(np.fft.fftshift(kspace, 1), "")[2][0]
    swapped, _, (warning,) = restore(np.fft.fftshift(kspace))
    assert "ifftshift to the result's last two axes if the k-space is centred" in warning
    assert_allclose(np.fft.ifftshift(abs(swapped)), image, atol=0.01)
