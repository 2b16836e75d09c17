"""Training on folders of k-space files."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import deepadmm as da
from deepadmm.cli import main
from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.degradations.scans import LineMask
from deepadmm.io.kspace import ScanFormat
from deepadmm.training.datamodule import Signals
from deepadmm.training.objectives.base import Objective
from tests.scans import LINES, body, inverted, sensitivities, transformed, write_fastmri

SMALL = [
    "--config=fastmri",
    "--model.network={layers: [{atoms: 8, kernel_size: [4, 4], stride: 2, threshold: 1.0}]}",
    "--model.network.iterations=3",
    "--model.network.shrinkage=soft",
    "--model={optimizer: adam, turns: false, learning_rate: 0.02, scalar_learning_rate: 0.05}",
    "--data.crop=16",
    "--data.degradation={acceleration: 3, centre_fraction: 0.2}",
]


class DataError(Objective):
    """An objective that reads no truth."""

    needs_clean = False

    def predict(self, model, batch, measurement):
        image = model.restore(batch["observed"], measurement, batch["sigma"])
        return measurement(image), batch["observed"]


@pytest.fixture
def folder(tmp_path):
    """Four volumes, with three sizes and three numbers of coils between them."""
    (tmp_path / "scans").mkdir()
    for name, coils, extra in (("a", 4, 0), ("b", 1, 0), ("c", 3, 4), ("d", 4, 0)):
        write_fastmri(tmp_path / f"scans/{name}.h5", coils=coils, extra=extra)
    return tmp_path / "scans"


def signals(source, crop=16, **keys):
    degradation = DegradationConfig("mri", acceleration=3, centre_fraction=0.2)
    return Signals(str(source), batch_size=2, crop=crop, degradation=degradation, **keys)


@pytest.mark.parametrize("kind", ["random", "equispaced_fraction"])
@pytest.mark.parametrize(("acceleration", "central"), [(4, 29), (8, 15)])
def test_masks_keep_fastmris_centre_and_share(kind, acceleration, central):
    (mask,) = LineMask.choices(DegradationConfig(lines=kind, acceleration=acceleration))
    random = np.random.default_rng(0)
    drawn = torch.stack([mask.draw(368, random) for _ in range(300)])
    assert drawn.all(0).nonzero()[:, 0].tolist() == list(184 - central // 2 + np.arange(central))
    assert drawn.float().mean() == pytest.approx(1 / acceleration, rel=0.02)


def test_equispaced_lines_are_every_fourth_one():
    lines = LineMask("equispaced", 4, 24 / 256).draw(256, np.random.default_rng(0)).numpy()
    places = np.arange(256)
    assert (lines == (places % 4 == lines.argmax()) | ((places >= 116) & (places < 140))).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"acceleration": 0.5}, "1 or more"),
        ({"acceleration": []}, "1 or more"),
        ({"centre_fraction": 0.3}, "from 0 to 0.25"),
        ({"centre_fraction": [0.1, 0.2]}, "one for each"),
        ({"lines": "equispaced", "acceleration": 2.5}, "whole acceleration"),
    ],
)
def test_an_impossible_mask_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        LineMask.choices(DegradationConfig(**keys))


def test_batches_of_every_shape_agree_with_their_measurement(folder):
    data, shapes = signals(folder), set()
    for batch in map(data.batch, range(12)):
        shapes.add(batch["observed"].shape)
        measurement, observed = data.degradation.measurement(batch), batch["observed"]
        assert (measurement(batch["clean"]) - observed).norm() < 0.1 * observed.norm()
        assert not batch["mask"][..., :3].any()
        assert ("coils" in batch) == (observed.shape[1] > 1) == bool(batch["sigma"].all())
        assert 0.05 < batch["clean"].abs().max() < 1.01
    assert len(shapes) > 1
    assert shapes <= {(2, 4, 16, 56), (2, 1, 16, 56), (2, 3, 16, 60)}
    assert_close(pickle.loads(pickle.dumps(data)).batch(5), data.batch(5))


def test_validation_holds_out_whole_volumes_and_matches_the_files(tmp_path):
    volumes = [write_fastmri(tmp_path / f"{n}.h5", extra=2 * n) for n in range(3)]
    data = signals(tmp_path)
    batches = data.validation_batches()
    (width,) = {batch["observed"].shape[-1] for batch in batches}
    assert width not in {data.batch(n)["observed"].shape[-1] for n in range(10)}
    kspace, reference = volumes[(width - 56) // 2]
    for batch, full, truth in zip(batches, kspace, reference, strict=True):
        expected = transformed(inverted(full)[:, 24:72]) * batch["mask"][0].numpy()
        assert_allclose(batch["observed"][0], expected / reference.max(), atol=1e-5)
        image = batch["clean"][0, 0, :, (width - 48) // 2 :][:, :48].abs()
        assert_allclose(image, truth / reference.max(), atol=0.03)


@pytest.mark.parametrize("is_lines", [True, False])
def test_undersampled_files_keep_their_masks_and_have_no_truth(is_lines, tmp_path):
    rows = (np.arange(96) % 2 == 0) | (abs(np.arange(96) - 48) < 8)
    mask = LINES if is_lines else LINES & rows[:, None]
    for name in "ab":
        write_fastmri(tmp_path / f"{name}.h5", mask=mask, pad=0)
    data = signals(tmp_path)
    assert not data.source.has_clean
    batch = data.batch(0)
    assert batch["observed"].shape == (2, 4, 16 if is_lines else 96, 56)
    assert (batch["mask"].numpy() == mask).all()


@pytest.mark.parametrize(
    ("store", "stored_as"),
    [
        (lambda images: transformed(images).transpose(1, 2, 0), ScanFormat("HWC", centred=True)),
        (lambda images: np.fft.fft2(images, norm="ortho"), ScanFormat("chw")),
        (lambda images: images[None], ScanFormat(coil_images=True)),
    ],
)
def test_other_formats_give_the_same_images(store, stored_as, tmp_path):
    for name in "ab":
        np.save(tmp_path / name, 1e-20 * store(body() * sensitivities()))
    data = signals(tmp_path, scans=stored_as)
    assert data.source.has_clean
    assert_allclose(
        data.validation_batches()[0]["clean"][0, 0].abs(), body() / body().max(), atol=0.03
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (transformed(body() * sensitivities()), r"slices or coils.*data\.scans\.axes"),
        (transformed(body()), r"add --centred.*data\.scans\.centred"),
        (body() + 0j, "--coil-images"),
        (0j * body(), "every entry is zero"),
        (np.fft.fft2(body()), "at least two slices"),
    ],
)
def test_a_doubtful_file_is_refused(values, message, tmp_path):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(ValueError, match=message):
        signals(tmp_path)


def test_one_volume_holds_out_slices_and_skips_the_empty_ones(tmp_path):
    kspace = np.pad(transformed(np.stack([body()] * 4)), [(3, 3), (0, 0), (0, 0)])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(kspace=kspace, ismrmrd_header="<ismrmrdHeader/>")
    data = signals(tmp_path / "a.h5", crop=48, validation=3)
    assert all(data.batch(n)["observed"].flatten(1).any(1).all() for n in range(8))


def test_the_keys_for_scans_are_refused_elsewhere(folder):
    with pytest.raises(ValueError, match="--config fastmri"):
        Signals(str(folder))
    with pytest.raises(ValueError, match="k-space files"):
        signals("photographs")
    with pytest.raises(ValueError, match=r"data\.scans goes with"):
        Signals("synthetic", scans=ScanFormat("HW"))


@pytest.mark.slow
def test_the_gradient_with_coils_matches_finite_differences():
    model = da.load("mri").double()
    # The error estimate is detached by design, so the check takes its influence away.
    model.schedule.usual.log_slope.data.fill_(-40)
    coils, mask = torch.tensor(sensitivities()[:, ::3, ::2]).cdouble(), torch.tensor(LINES[14:42])
    image = torch.tensor(body()[::3, ::2] + 0j)[None, None]
    kspace = da.measurements.Fourier(mask, coils, True)(image)

    def loss():
        return (model(kspace, mask, coils, centred=True, sigma=0.01) - image).abs().square().sum()

    loss().backward()
    usual = model.schedule.usual
    for weight in (next(model.network.dictionaries[0].parameters()), usual.log_weight, usual.dual):
        step, values = 1e-9 * torch.randn_like(weight), []
        for sign in (1, -2):
            weight.data += sign * step
            values.append(loss().item())
        weight.data += step
        assert (values[0] - values[1]) / 2 == pytest.approx(
            (weight.grad * step).sum().item(), rel=1e-3, abs=0
        )


@pytest.mark.slow
def test_training_lowers_the_loss_and_the_run_scores_itself(folder, tmp_path, capsys):
    (folder / "b.h5").unlink()
    words = [*SMALL, f"--data.source={folder}", "--trainer={max_steps: 30, val_check_interval: 30}"]
    assert main(["train", *words, "-o", str(tmp_path / "run")]) == 0
    psnr = pd.read_csv(tmp_path / "run/metrics.csv")["val_psnr"]
    assert psnr.iloc[-1] > psnr.iloc[0] + 1
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path / "run")]) == 0
    assert f"PSNR {psnr.iloc[-1]:.2f} dB" in capsys.readouterr().out


@pytest.mark.slow
def test_undersampled_files_train_only_without_truth(tmp_path, capsys, no_figures):
    for name in "ab":
        write_fastmri(tmp_path / f"{name}.h5", mask=LINES)
    words = ["train", *SMALL, f"--data.source={tmp_path}", "--trainer.max_steps=2"]
    assert main([*words, "-o", str(tmp_path / "refused")]) == 1
    assert "needs clean signals" in capsys.readouterr().err
    own = f"--model.objective={__name__}.DataError"
    assert main([*words, own, "-o", str(tmp_path / "run")]) == 0


@pytest.mark.slow
def test_finetune_takes_a_folder_of_scans(folder, tmp_path, capsys, no_figures):
    words = ["finetune", "mri", f"--data={folder}", "--steps=1", "--data.crop=16"]
    assert main([*words, "--sigma=3"]) == 1
    capsys.readouterr()
    centre = "--data.degradation.centre_fraction=0.2"
    assert main([*words, centre, "-o", str(tmp_path / "run")]) == 0
    printed = capsys.readouterr()
    assert (printed.err, "PSNR on the held-out" in printed.out) == ("", True)
