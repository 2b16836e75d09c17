"""``restore --model mri`` on the files of fastMRI and BART, and its NIfTI output."""

import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose

import deepadmm as da
from deepadmm.imaging import ImageModel
from deepadmm.io.kspace import ScanFormat, Volume
from deepadmm.measurements import Fourier
from tests.scans import (
    LINES,
    body,
    header,
    inverted,
    psnr,
    sensitivities,
    transformed,
    write_cfl,
    write_fastmri,
)

BODY, COILS = body(), sensitivities()
KSPACE = (transformed(BODY * COILS) * LINES).transpose(1, 2, 0)


@pytest.fixture
def zero_filling(monkeypatch):
    """Make mri an inverse FFT, so that the result is known exactly, and quickly."""

    def restore(self, data, measurement, sigma):
        return Fourier.adjoint(measurement, data)

    model = da.load("mri")
    monkeypatch.setattr(ImageModel, "restore", restore)
    monkeypatch.setattr("deepadmm.io.models.saved.load", lambda name: model)


def read_cfl(name):
    shape = list(map(int, Path(f"{name}.hdr").read_text().splitlines()[1].split()))
    return np.fromfile(f"{name}.cfl", np.complex64).reshape(shape[::-1]).T


def write_h5(kspace, text, **more):
    with h5py.File("a.h5", "w") as file:
        file.update(kspace=kspace, ismrmrd_header=text, **more)
    return Path("a.h5")


@pytest.mark.slow
@pytest.mark.parametrize(("coils", "gain"), [(4, 10), (1, 2)])
def test_a_fastmri_volume_is_cropped_and_keeps_its_padding(coils, gain, deepadmm):
    # As in fastMRI's test sets, the mask also covers lines of the padding.
    kspace, reference = write_fastmri("a.h5", ["camera"], coils, mask=LINES)
    status, said, errors = deepadmm("restore a.h5 --model mri -o out.npy")
    assert (status, errors, "cropped to 48×48" in said) == (0, [], True)
    assert f"{LINES[3:-3].sum() / 56:.0%} of k-space" in said
    zero_filled = np.linalg.norm(inverted(kspace * LINES), axis=1)[:, 24:72, 4:52]
    assert psnr(np.load("out.npy"), reference) > psnr(zero_filled, reference) + gain


@pytest.mark.parametrize(("first", "filled"), [(4, slice(4, 52)), (18, slice(6, 52))])
def test_only_the_missing_side_of_partial_fourier_is_filled(first, filled, deepadmm):
    kspace = transformed(BODY)[None]
    kspace[..., :first] = kspace[..., 52:] = 0
    write_h5(kspace, header((48, 56), lines=(0, 51 - first, 28 - first)))
    assert deepadmm("restore a.h5 --model mri -o out.npy")[::2] == (0, [])
    has_energy = abs(transformed(np.load("out.npy")[0])).max(0) > 1e-5
    assert has_energy.nonzero()[0].tolist() == list(range(56)[filled])


def test_lines_are_padded_if_missing_and_kept_if_they_hold_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kspace, text = transformed(BODY)[None], header((48, 56), lines=(0, 41, 18))
    padded = Volume(write_h5(kspace[..., 10:52], text, mask=LINES[10:52]), ScanFormat())
    found, mask = padded.read((0,))
    is_acquired = (np.arange(56) >= 10) & (np.arange(56) < 52)
    assert_allclose(found[0], kspace * is_acquired)
    assert (mask.numpy() == (LINES & is_acquired)).all()
    assert Volume(write_h5(kspace, text), ScanFormat()).acquired.all()


def test_the_header_of_a_fastmri_knee_gives_its_known_geometry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = header((640, 368), (320, 320), (0, 334, 167), spacing=(0.4375, 0.4375))
    kspace = np.zeros((1, 640, 368), np.complex64)
    volume = Volume(write_h5(kspace, text.replace(b"161.0", b"161.42")), ScanFormat())
    assert volume.geometry.size == (320, 320)
    assert volume.geometry.voxel == pytest.approx((0.4375, 161.42 / 368, 3))
    assert volume.acquired.nonzero()[[0, -1], 0].tolist() == [17, 351]


@pytest.mark.usefixtures("zero_filling")
@pytest.mark.parametrize(
    ("text", "shape", "warning"),
    [
        (header((48, 56), (24, 50)), (24, 50), None),
        (header((48, 56), (24, 50)).decode(), (24, 50), None),
        (np.frombuffer(header((48, 56), (24, 50)) + b"\0", np.uint8), (24, 50), None),
        (header((48, 56), (24, 50)).replace(b"<x>24<", b"<x>96<"), (24, 50), None),  # interpolated
        (header((96, 56), (48, 50)), (48, 50), None),  # the oversampling is already removed
        (header((48, 56), (24, 64)), (24, 56), None),
        (header((64, 64), (32, 32)), (48, 56), "its header says 64×64"),
        (header((48, 56), (24, 50))[:-30], (48, 56), "damaged ISMRMRD header"),
        (header((48, 56), (24, 50)).replace(b">24<", b">nan<"), (48, 56), "matrixSize/x is 'nan'"),
    ],
    ids=range(9),
)
def test_the_crop_follows_the_header_if_it_fits(text, shape, warning, deepadmm):
    write_h5(transformed(BODY)[None], text)
    status, _, errors = deepadmm("restore a.h5 --model mri -o out.npy")
    assert (status, [warning in error for error in errors]) == (0, [True] * bool(warning))
    top, left = (48 - shape[0]) // 2, (56 - shape[1]) // 2
    assert_allclose(np.load("out.npy")[0], BODY[top:, left:][: shape[0], : shape[1]], atol=1e-5)


@pytest.mark.usefixtures("zero_filling")
def test_a_folder_becomes_nifti_with_its_voxel_sizes(deepadmm):
    Path("in").mkdir()
    reference = write_fastmri("in/a.h5", coils=1)[1]
    write_cfl("in/b", transformed(BODY))
    status, said, errors = deepadmm("restore in --model mri --format nii.gz -o out")
    assert (status, errors, "passed over" in said) == (0, [], False)
    image = nibabel.load("out/a.nii.gz")
    assert_allclose(image.get_fdata(), reference.transpose(1, 2, 0), atol=1e-10)
    assert image.header.get_zooms() == pytest.approx((0.5, 0.6, 3))
    assert image.header.get_xyzt_units()[0] == "mm"
    plain = nibabel.load("out/b.nii.gz")
    assert (plain.shape, plain.header.get_xyzt_units()[0]) == ((48, 56, 1), "unknown")
    assert "2 of 2" in deepadmm("restore in --model mri --format nii.gz -o out")[1]


@pytest.mark.usefixtures("zero_filling")
def test_time_is_the_fourth_axis_of_nifti(deepadmm):
    gains = np.arange(1, 7).reshape(3, 2, 1, 1)
    np.save("a.npy", gains * transformed(BODY))
    assert deepadmm("restore a.npy --model mri --centred --axes TSHW -o a.nii")[0] == 0
    assert_allclose(
        nibabel.load("a.nii").get_fdata(), (gains * BODY).transpose(2, 3, 1, 0), atol=1e-5
    )


@pytest.mark.slow
def test_a_bart_pair_gives_the_same_image_as_an_array(deepadmm):
    np.save("k.npy", KSPACE), np.save("c.npy", COILS)
    deepadmm("restore k.npy --model mri --axes HWC --centred --coils c.npy -o expected.npy")
    maps = COILS.transpose(1, 2, 0)[None, ..., None] * [1, 0]
    write_cfl("k", KSPACE[None]), write_cfl("c", maps), write_cfl("m", LINES[None, None])
    status, said, errors = deepadmm("restore k.hdr --model mri --coils c.cfl --mask m.cfl -o x.hdr")
    assert (status, "as BART's format implies" in said) == (0, True)
    assert ["only the first is used" in error for error in errors] == [True]
    assert read_cfl("x").shape == (1, 48, 56, *[1] * 13)
    assert_allclose(read_cfl("x").squeeze(), np.load("expected.npy"), atol=1e-6)
    assert psnr(np.load("expected.npy"), BODY) > 45


@pytest.mark.usefixtures("zero_filling")
def test_3d_kspace_is_transformed_along_its_readout(deepadmm):
    volume = np.array([0.2, 0.5, 1, 0.7, 0.1])[:, None, None] * BODY[:47]
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(volume), norm="ortho"))
    write_cfl("k", kspace * LINES), np.save("k.npy", kspace.transpose(1, 2, 0) * LINES[:, None])
    expected = inverted(transformed(volume) * LINES)
    assert deepadmm("restore k.cfl k.hdr --model mri -o x.cfl")[::2] == (0, [])
    assert_allclose(read_cfl("x").squeeze(), expected, atol=1e-5)
    assert deepadmm("restore k.npy --model mri --centred --axes HWD -o x.nii")[::2] == (0, [])
    assert_allclose(nibabel.load("x.nii").get_fdata(), abs(expected), atol=1e-5)
    assert "along its readout" in deepadmm("restore k.npy --model mri --axes HDW -o y.nii")[2][0]


@pytest.mark.usefixtures("zero_filling")
def test_bart_slices_and_times_return_to_their_dimensions(deepadmm):
    images = BODY[..., None, None] * np.arange(1, 7).reshape(3, 2)
    shape = (48, 56, *[1] * 8, 3, 1, 1, 2)
    write_cfl("k", transformed(images.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1).reshape(shape))
    assert "2 slices of 56×48 at 3 times" in deepadmm("restore k.cfl --model mri -o x.cfl")[1]
    assert_allclose(read_cfl("x"), images.reshape(*shape, 1, 1), atol=1e-5)


@pytest.mark.usefixtures("zero_filling")
@pytest.mark.parametrize(("before", "axis"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_bart_pattern_of_lines_lies_along_its_own_dimension(before, axis, deepadmm):
    kspace = transformed(BODY[:, :48])
    lines = np.expand_dims((np.arange(48) % 3 == 0) | (abs(np.arange(48) - 24) < 5), 1 - axis)
    for name, values in {"k": kspace, "p": lines}.items():
        write_cfl(name, values.reshape((1,) * before + values.shape))
    assert deepadmm("restore k.cfl --model mri --mask p.cfl -o x.npy")[0] == 0
    assert_allclose(transformed(np.load("x.npy")), kspace * lines, atol=1e-4)


def test_coil_images_are_refused_until_the_flag_says_so(deepadmm):
    np.save("a.npy", BODY * COILS), np.save("m.npy", LINES)
    command = "restore a.npy --model mri --axes CHW --mask m.npy -o out.npy"
    assert "add --coil-images" in deepadmm(command)[2][0]
    assert deepadmm(f"{command} --coil-images")[::2] == (0, [])
    assert psnr(np.load("out.npy"), BODY) > 40


def test_the_kspace_of_a_few_points_is_restored_if_it_is_called_centred(deepadmm):
    """Its energy is spread out, and its FFT is sparse, as an image's is."""
    points = np.zeros(BODY.shape)
    points[[10, 30, 35], [20, 12, 40]] = 1
    np.save("a.npy", transformed(points * COILS))
    assert deepadmm("restore a.npy --model mri --axes CHW --centred -o out.npy")[0] == 0
    assert_allclose(abs(np.load("out.npy")), points, atol=0.05)


def spokes():
    profile = np.sinc(np.linspace(-12, 12, 65))
    write_cfl("k", profile[None, :, None, None] * np.ones((1, 1, 32, 2)))


def raw_acquisitions():
    with h5py.File("a.h5", "w") as file:
        file.update({"dataset/xml": "<a/>", "dataset/data": np.zeros(3)})


@pytest.mark.usefixtures("zero_filling")
@pytest.mark.parametrize(
    ("prepare", "words", "message"),
    [
        (lambda: Path("k.hdr").unlink(), "k.cfl", "k.hdr is missing"),
        (lambda: Path("k.cfl").unlink(), "k.hdr", "k.cfl is missing"),
        (lambda: Path("k.cfl").write_bytes(bytes(800)), "k.cfl", "86,016 bytes, but k.cfl has 800"),
        (lambda: Path("k.hdr").write_text("# Dimensions\n48 -56"), "k.cfl", "not a BART header"),
        (lambda: Path("k.hdr").write_bytes(bytes(348)), "k.hdr", "not a BART header"),
        (lambda: write_cfl("k", np.ones((1, 48, 1, 2))), "k.cfl", "two spatial dimensions"),
        (lambda: write_cfl("k", np.ones((4, 4, 1, 1, 1, 2, 2))), "k.cfl", "dimensions 0, 1, 5, 6"),
        (spokes, "k.cfl", "DeepInverse"),
        (lambda: write_h5(KSPACE, header((4, 4), trajectory="radial")), "a.h5", "is radial"),
        (raw_acquisitions, "a.h5", "raw acquisitions"),
        (lambda: Path("x.hdr").touch(), "k.cfl -o x.cfl", "x.hdr already exists"),
        (None, "k.cfl -o k.hdr", "is an input"),
        (None, "k.cfl --axes HW", "names 2 axes"),
        (None, "k.cfl --axes SDHW", "both S and D"),
        (None, "k.cfl --format dcm", "--format must be one of"),
        (None, "k.cfl --format nii", "with a folder"),
        (None, ". -o x.nii.gz", "need a folder"),
    ],
)
def test_a_file_that_cannot_be_used_is_named(prepare, words, message, deepadmm):
    write_cfl("k", KSPACE[:, :, None])
    prepare and prepare()
    status, _, errors = deepadmm(f"restore -o out.npy --model mri {words}")
    assert (status, Path("out.npy").exists()) == (1, False)
    assert message in errors[-1]


def test_nifti_names_its_extra(deepadmm, monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    write_cfl("k", KSPACE[:, :, None])
    assert "deepadmm[nifti]" in deepadmm("restore k.cfl --model mri -o x.nii")[2][0]
