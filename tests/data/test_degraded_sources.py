"""``data.simulate``: one fixed copy of each clean signal, and sources that are already degraded."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image
from torch.utils.data import Dataset

from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.sources.frames import Frames
from deepadmm.io.images.stacks import read_planes
from deepadmm.io.images.value_range import white_of
from deepadmm.training.datamodule import Signals


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def signals(source, simulate, degradation=None, **keys):
    data = Signals(
        source, simulate=simulate, degradation=DegradationConfig(**degradation or {}), **keys
    )
    data.provide((), "the test")
    return data


def joined(data, count=12):
    batches = [data.batch(number) for number in range(count)]
    return {key: torch.cat([batch[key] for batch in batches]) for key in batches[0]}


def numbered_images():
    """Write three images of 20×24, in which no two pixels have the same value."""
    Path("images").mkdir()
    for number, values in enumerate(np.arange(3 * 480, dtype=np.uint16).reshape(3, 20, 24)):
        Image.fromarray(40 * values + 1).save(f"images/{number}.png")


@pytest.mark.parametrize("cache", [0, 1])
@pytest.mark.parametrize("degradation", [{"sigma": (5, 50)}, {"measurement": "mask"}], ids=str)
def test_a_pixel_has_one_observation_in_every_crop_turn_and_seed(degradation, cache):
    numbered_images()
    data = signals("images", "once", degradation, crop=8, cache_megabytes=cache)
    other = pickle.loads(pickle.dumps(data))
    other.seed = 1
    first, second = joined(data), joined(other)
    assert not torch.equal(first["clean"], second["clean"])
    pairs = torch.stack([torch.cat([first[k], second[k]]).flatten() for k in ("clean", "observed")])
    assert 900 < pairs.unique(dim=1).shape[1] == len(pairs[0].unique()) <= 960
    assert (pairs[0] != pairs[1]).float().mean() > 0.4
    if "mask" in first:
        assert torch.equal(first["observed"], first["clean"] * first["mask"])


def test_a_measurement_that_mixes_pixels_sees_each_pixel_in_one_tile():
    numbered_images()
    batch = joined(signals("images", "once", {"measurement": "fourier", "sigma": 5}, crop=8))
    for key in ("clean", "mask", "observed"):
        assert len(batch[key].real.unique(dim=0)) == 2 * 2 * 3
    assert len(batch["clean"].unique()) == 12 * 64


def test_rows_get_one_copy_each():
    np.save("rows", np.random.default_rng(0).random((6, 10)))
    assert len(joined(signals("rows.npy", "once", {"sigma": 1}))["observed"].unique(dim=0)) == 5


def scene(side=128):
    return skimage.data.camera()[100:, 180:][:side, :side] / 255


def test_each_plane_of_a_stack_gets_its_own_noise_level():
    levels, random = np.array([700.0, 1400.0, 2800.0]), np.random.default_rng(0)
    frames = 15_000 + 9000 * scene() + levels[:, None, None] * random.normal(size=(3, 128, 128))
    tifffile.imwrite("stack.tif", frames.astype(np.uint16), photometric="minisblack")
    data = signals("stack.tif", "never", crop=32)
    batch, (held_out,) = joined(data), data.validation_batches()
    found = torch.cat([batch["sigma"], held_out["sigma"]]).unique() * 65535
    np.testing.assert_allclose(found, levels, rtol=0.12)
    assert not any([data.has_truth, batch["clean"].any(), held_out["clean"].any()])
    assert set((batch["observed"] * 65535).round().int().unique().tolist()) <= set(
        frames.astype(int).flat
    )
    given = signals("stack.tif", "never", {"sigma": 10}, crop=32).batch(0)["sigma"]
    torch.testing.assert_close(given, torch.full((8,), 10 / 255))


@pytest.mark.parametrize("known", [{}, {"gain": 6.0, "offset": 100.0, "read_noise": 2.0}], ids=str)
def test_photon_noise_is_stated_in_the_files_units_or_estimated(known):
    counts = np.random.default_rng(0).poisson(2 + 30 * scene(256))
    Image.fromarray((6 * counts + 100).astype(np.uint16)).save("frame.png")
    batch = signals("frame.png", "never", noise="photon", **known).batch(0)
    assert batch["gain"] * 65535 == pytest.approx([6] * 8, rel=1e-6 if known else 0.1)
    assert batch["offset"] * 65535 == pytest.approx([100] * 8, rel=1e-6 if known else 0.1)


def test_a_single_frame_is_cut_so_that_validation_shares_no_pixel_with_training():
    np.save("frame", np.arange(32 * 64).reshape(32, 64))
    data = signals("frame.npy", "never", {"sigma": 9}, crop=16, images=True)
    (held_out,) = data.validation_batches()
    assert held_out["observed"].shape == (1, 1, 32, 16)
    assert not torch.isin(held_out["observed"], joined(data)["observed"]).any()


def test_colours_are_never_averaged_and_blank_frames_are_left_out():
    Path("frames").mkdir()
    colour = np.random.default_rng(0).integers(0, 256, (16, 16, 3), np.uint8)
    for name, values in {"a": colour, "b": colour[..., [0, 0, 0]], "c": 0 * colour}.items():
        Image.fromarray(values).save(f"frames/{name}.png")
    planes = torch.cat([item["observed"] for item in map(Frames("frames").__getitem__, range(4))])
    np.testing.assert_allclose(
        255 * planes, colour[..., [0, 1, 2, 0]].transpose(2, 0, 1), atol=1e-4
    )
    assert len(Frames("frames")) == 4
    with pytest.warns(UserWarning, match="b.png is grey"):
        assert len(Frames("frames", channels=3).frames) == 1


def test_clean_images_beside_noisy_ones_are_not_read():
    Path("pairs").mkdir()
    Image.fromarray((255 * scene()).astype(np.uint8)).save("pairs/a_noisy.png")
    Path("pairs/a_clean.png").write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="a_clean.png, are left out"):
        assert len(Frames("pairs").frames) == 1


@pytest.mark.parametrize("measurement", ["mask", "fourier"])
def test_zeros_mark_the_missing_entries(measurement):
    random = np.random.default_rng(0)
    values = random.normal(size=(6, 1, 8, 8)) * (random.random((6, 1, 8, 8)) < 0.5)
    np.save("data", values * (1j if measurement == "fourier" else 1))
    batch = signals("data.npy", "never", {"measurement": measurement}).batch(0)
    assert torch.equal(batch["mask"], batch["observed"] != 0)


class Described(Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, index):
        return {"observed": torch.full((1, 9), float(index)), "gain": index + 1, "offset": -2}


def test_a_datasets_items_may_describe_their_noise():
    batch = signals({"class_path": f"{__name__}.Described"}, "never").batch(0)
    assert torch.equal(batch["gain"], batch["observed"][:, 0, 0] + 1)
    assert (batch["offset"].unique().item(), batch["read_noise"].unique().item()) == (-2, 0)


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        (np.eye(9), {}, "estimated only for images: give data.degradation.sigma"),
        (np.eye(9), {"noise": "photon"}, "estimated only for images: give data.gain"),
        (np.eye(9) + 0j, {"noise": "photon", "gain": 1}, "needs real counts"),
        (np.ones((16, 16, 3)), {"images": True}, r"has shape \(16, 16, 3\), but frames must be"),
        (np.eye(9) + 0j, {"images": True}, "is complex"),
        (np.zeros((2, 9, 9)), {"images": True}, "holds no frames"),
        (np.where(np.eye(64), np.nan, 1), {"images": True}, "data.npy: it holds NaN"),
    ],
)
def test_data_that_cannot_be_described_is_refused(values, keys, message):
    np.save("data", values)
    with pytest.raises(ValueError, match=message):
        signals("data.npy", "never", **keys)


def noisy_counts(frames=3):
    return 4 * np.random.default_rng(0).poisson(3 + 40 * scene(), (frames, 128, 128)) + 40


def write_stack(name, frames, **options):
    tifffile.imwrite(name, frames, photometric="minisblack", **options)
    return name


def same_batches(first, second):
    torch.testing.assert_close(first.batch(0), second.batch(0))
    torch.testing.assert_close(first.validation_batches(), second.validation_batches())


@pytest.mark.parametrize("suffix", [".npy", ".npz"])
@pytest.mark.parametrize("kind", ["u1", "u2", ">u2"])
def test_an_array_of_integers_has_the_units_of_a_stack_of_that_type(kind, suffix):
    frames = (noisy_counts() // 2).astype(kind)
    (np.save if suffix == ".npy" else np.savez)("frames", frames)
    sources = f"frames{suffix}", write_stack("frames.tif", frames)
    same_batches(*(signals(each, "never", {"sigma": 15}, images=True) for each in sources))


@pytest.mark.parametrize("kind", ["int32", "float32"])
def test_wide_types_are_divided_by_the_span_of_the_whole_stack_as_in_restore(kind):
    frames = (noisy_counts() * np.array([1, 2, 3])[:, None, None]).astype(kind)
    batch = joined(signals(write_stack("stack.tif", frames), "never", {"sigma": 15}))
    white = white_of(read_planes("stack.tif"))
    assert set((batch["observed"] * white).round().unique().tolist()) <= set(frames.flat)
    assert batch["sigma"].unique().item() == pytest.approx(15 / 255)


@pytest.mark.parametrize("border", [np.nan, -9999, 0])
def test_a_border_without_data_is_not_trained_on(border):
    frames = (noisy_counts() + 500).astype(np.float32) / 1000
    padded = np.pad(frames, ((0, 0), (9, 0), (30, 50)), constant_values=border)
    write_stack("padded.tif", padded, extratags=[(42113, "s", 0, "-9999", False)])
    sources = "padded.tif", write_stack("plain.tif", frames)
    same_batches(*(signals(each, "never", noise="photon") for each in sources))


def test_a_few_missing_pixels_are_filled_in_and_many_are_refused():
    frames = noisy_counts(4).astype(np.float32)
    frames[0], frames[:, 60, ::4] = np.nan, np.nan
    data = signals(write_stack("few.tif", frames), "never")
    assert len(data.source.training.dataset) == 3
    assert joined(data)["observed"].isfinite().all()
    with pytest.raises(ValueError, match="a missing pixel must be 0"):
        signals("few.tif", "never", {"measurement": "mask"})
    frames[2, 32:96, 32:96] = np.nan
    with pytest.raises(ValueError, match=r"frame 2: it holds NaN.* in 25% of its pixels"):
        signals(write_stack("many.tif", frames), "never")


def test_a_small_frame_does_not_shrink_the_crops():
    Path("frames").mkdir()
    for number, frame in enumerate(noisy_counts().astype(np.uint16)):
        Image.fromarray(frame[: 128 if number else 6]).save(f"frames/{number}.png")
    with pytest.warns(UserWarning, match=r"fewer than 48 pixels are left out, such as .*0\.png"):
        assert signals("frames", "never").source.signal_shape == (1, 48, 48)


def test_compressed_frames_cause_a_warning():
    Image.fromarray((noisy_counts()[0] // 2).astype(np.uint8)).save("frame.jpg")
    with pytest.warns(UserWarning, match="frame.jpg is a JPEG"):
        signals("frame.jpg", "never")


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        ("frames.npy", {}, "If an array holds frames, set data.images to true"),
        ("frames.npy", {"images": True, "channels": 2}, "data.channels must be 1 or 3"),
        (".", {}, "of a folder only the image files are read"),
    ],
)
def test_a_refusal_of_frames_names_its_cause(source, keys, message):
    np.save("frames", noisy_counts())
    with pytest.raises(ValueError, match=message):
        signals(source, "never", **keys)


@pytest.mark.parametrize("kind", ["folders", "one pair", "masked"])
def test_stated_photon_noise_is_in_the_files_units_for_pairs_and_masks_too(kind):
    for folder in ("noisy", "clean"):
        Path(folder).mkdir()
        for number, frame in enumerate(noisy_counts().astype(np.uint16)):
            Image.fromarray(frame).save(f"{folder}/{number}.png")
    name = "/0.png" if kind == "one pair" else ""
    keys = {"targets": f"clean{name}"}
    keys = {"degradation": {"measurement": "mask"}} if kind == "masked" else keys
    batch = signals(f"noisy{name}", "never", noise="photon", gain=4, offset=40, **keys).batch(0)
    assert batch["gain"] * 65535 == pytest.approx([4] * 8)
    assert batch["offset"] * 65535 == pytest.approx([40] * 8)


def test_an_item_that_states_only_its_photon_noise_gets_a_level():
    batch = signals({"class_path": f"{__name__}.Described"}, "never").batch(0)
    torch.testing.assert_close(batch["sigma"] ** 2, batch["gain"] * (batch["gain"] + 1))


def test_a_sigma_beside_photon_noise_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="sigma is ignored, because data.noise is photon"):
        signals(write_stack("a.tif", noisy_counts()), "never", {"sigma": 5}, noise="photon")
