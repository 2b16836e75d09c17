"""With no flags, restore helps or does no harm, and says which."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import ExifTags, Image
from scipy.ndimage import gaussian_filter
from skimage import data

from deepadmm.jobs.restore.outputs import RECEIPTS

COLOUR, GREY = data.coffee()[40:200, 160:320], data.camera()[60:220, 180:340]
WHITE = np.random.default_rng(0).normal(size=COLOUR.shape)


def psnr(image, truth):
    error = np.mean((np.asarray(image, float) - truth) ** 2)
    return 10 * np.log10(255**2 / max(error, 1e-9))


def save(values, name, **options):
    Image.fromarray(np.uint8(np.clip(values, 0, 255).round())).save(name, **options)


def read(name):
    return np.asarray(Image.open(io.BytesIO(Path(name).read_bytes())), float)


def grain(noise, width):
    smooth = gaussian_filter(noise, (width, width, 0)[: noise.ndim])
    return smooth / smooth.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "clean", "noise", "options", "least", "found"),
    [
        ("a.png", COLOUR, 15 * WHITE, {}, 6, "white"),
        ("a.png", GREY, 15 * WHITE[..., 0], {}, 5, "white"),
        ("a.png", np.dstack([GREY] * 3), 15 * WHITE[..., :1], {}, 5, "white"),
        ("a.png", COLOUR, 8 * grain(WHITE, 0.7), {}, 3, "camera"),
        ("a.png", COLOUR, 6 * grain(WHITE[..., :1], 0.6) + 4 * grain(WHITE, 2), {}, 2, "camera"),
        ("a.png", GREY, 8 * grain(WHITE[..., 0], 0.7), {}, 1.5, "camera"),
        ("a.jpg", COLOUR, 20 * WHITE, {"quality": 90}, 4, "camera"),
        ("a.jpg", COLOUR, 12 * WHITE, {"quality": 98, "subsampling": 0}, 5, "white"),
        ("a.jpg", GREY, 25 * WHITE[..., 0], {"quality": 40}, 3, "camera"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_noise_is_found_and_removed(name, clean, noise, options, least, found, deepadmm):
    save(clean + noise, name, **options)
    status, said, errors = deepadmm(f"restore {name} -o out.png")
    assert (status, errors) == (0, [])
    assert f"{found} noise found" in said
    assert psnr(read("out.png"), clean) > psnr(read(name), clean) + least


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "chelsea", "immunohistochemistry"])
def test_texture_is_not_taken_for_noise(name, deepadmm):
    clean = getattr(data, name)()[:200, :200]
    save(clean, "a.png")
    assert deepadmm("restore a.png -o out.png")[0] == 0
    assert psnr(read("out.png"), clean) > 38


@pytest.mark.slow
@pytest.mark.parametrize("tint", [[1.0], [1.0, 0.85, 0.6]], ids=["grey", "ochre"])
def test_sand_that_fills_the_frame_keeps_its_grains(tint, deepadmm):
    sand = (140 + 20 * grain(WHITE[..., :1], 0.55)) * tint
    save(sand.squeeze(), "a.png")
    assert "limited" in deepadmm("restore a.png -o out.png")[1]
    assert psnr(read("out.png"), read("a.png")) > 38


@pytest.mark.slow
@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("quality", [95, 100])
def test_a_good_jpeg_is_left_as_it_is(clean, quality, deepadmm):
    save(clean, "a.jpg", quality=quality)
    assert f"quality {quality}" in deepadmm("restore a.jpg -o out.png")[1]
    assert_array_equal(read("out.png"), read("a.jpg"))


def test_a_high_iso_lets_fainter_noise_count_in_a_jpeg(deepadmm):
    for speed in (100, 3200):
        tags = Image.Exif()
        tags[ExifTags.IFD.Exif] = {ExifTags.Base.ISOSpeedRatings: speed}
        save(GREY + 2.5 * WHITE[..., 0], f"{speed}.jpg", quality=100, exif=tags)
        assert ("denoised" in deepadmm(f"restore {speed}.jpg -o out/")[1]) == (speed == 3200)


@pytest.mark.parametrize("value", [0, 77, 255])
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_blank_image_stays_blank(name, value, deepadmm):
    save(np.full((40, 40), value), name)
    assert deepadmm(f"restore {name} -o out/")[0] == 0
    assert (read(f"out/{name}") == value).all()


def test_a_black_border_does_not_hide_the_noise(deepadmm):
    save(np.pad(GREY + 15 * WHITE[..., 0], 100), "a.png")
    said = deepadmm("restore a.png -o out.png")[1]
    assert float(said.split("sigma ")[1].split()[0]) == pytest.approx(15, rel=0.15)


@pytest.mark.slow
def test_strength_runs_from_nothing_to_smoother(deepadmm):
    save(COLOUR + 8 * grain(WHITE, 0.7), "a.png")
    changes = []
    for strength in (0, 0.5, 1, 2):
        assert deepadmm(f"restore a.png -o {strength}.png --strength {strength}")[0] == 0
        changes.append(np.std(read(f"{strength}.png") - read("a.png")))
    assert changes[0] == 0
    assert changes[1] == pytest.approx(changes[2] / 2, rel=0.05)
    assert changes[3] > 1.05 * changes[2]


def test_sigma_zero_changes_nothing_and_a_fraction_gets_a_hint(deepadmm):
    save(COLOUR, "a.png")
    assert deepadmm("restore a.png -o zero.png --sigma 0")[2] == []
    assert_array_equal(read("zero.png"), COLOUR)
    assert "--sigma 25.5" in deepadmm("restore a.png -o faint.png --sigma 0.1")[2][0]
    assert psnr(read("faint.png"), COLOUR) > 55


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("f4", 1e-9, 0), ("f8", 1e-3, 1e9), ("f4", 1e20, -1e22), ("u2", 4, 500), ("i4", 1e5, -1e7)],
)
def test_a_tiff_in_any_units_gives_the_same_picture(dtype, scale, offset, deepadmm):
    noisy = GREY + 15 * WHITE[..., 0]
    tifffile.imwrite("a.tif", (scale * noisy + offset).astype(dtype))
    status, said, errors = deepadmm("restore a.tif -o out.tif")
    restored = tifffile.imread("out.tif")
    assert (status, errors, restored.dtype) == (0, [], dtype)
    assert float(said.split(", or ")[1].split()[0]) == pytest.approx(15 * scale, rel=0.1)
    assert psnr((restored.astype(float) - offset) / scale, GREY) > psnr(noisy, GREY) + 5


def test_photon_counts_are_denoised_by_their_own_brightness(deepadmm):
    rate = GREY / 2 + 1
    tifffile.imwrite("a.tif", np.random.default_rng(0).poisson(rate).astype("u2"))
    assert "grows with brightness" in deepadmm("restore a.tif -o auto.tif")[1]
    deepadmm("restore a.tif -o one.tif --model denoise")
    auto, one = tifffile.imread("auto.tif"), tifffile.imread("one.tif")
    assert psnr(auto, rate) > psnr(one, rate) + 1
    assert auto.mean() == pytest.approx(rate.mean(), abs=0.25)


@pytest.mark.parametrize("missing", [np.nan, -9999])
def test_each_channel_has_its_own_units_and_missing_values_stay(missing, deepadmm):
    gains = np.array([1, 1000])[:, None, None]
    stack = (gains * (GREY + 15 * WHITE[..., 0])).astype("f4")
    stack[0, :30, :50] = missing
    tifffile.imwrite("a.tif", stack, extratags=[(42113, "s", 0, str(missing))])
    assert "2 of 2 planes" in deepadmm("restore a.tif -o out.tif")[1]
    restored = tifffile.imread("out.tif")
    assert_array_equal(restored[0, :30, :50], missing)
    for plane in (restored / gains)[:, 30:]:
        assert psnr(plane, GREY[30:]) > 30
    assert ".tif" in deepadmm("restore a.tif -o out.png")[2][0]


def test_a_tree_is_repeated_and_every_other_file_is_named(deepadmm):
    Path("in/trip/day").mkdir(parents=True)
    Path("in/out").mkdir()
    for name in ("a.png", "trip/a.jfif", "trip/day/a.png", "out/old.png", ".hidden.png", "b.gif"):
        save(GREY[:24, :24], f"in/{name}")
    Path("in/trip/loop").symlink_to("..")
    status, said, _ = deepadmm("restore in -o in/out --sigma 5")
    written = {path.relative_to("in/out").as_posix() for path in Path("in/out").rglob("*.*")}
    written.discard(RECEIPTS)
    assert (status, written) == (0, {"a.png", "trip/a.png", "trip/day/a.png", "old.png"})
    passed = {line.split(":")[0] for line in said.splitlines() if "passed over" in line}
    assert passed == {"in/.hidden.png", "in/b.gif", "in/out", "in/trip/loop"}


@pytest.mark.slow
def test_evaluate_scores_pairs_as_restore_writes_them(deepadmm):
    for folder in ("both", "clean", "noisy"):
        Path(folder).mkdir()
    noisy = COLOUR + 8 * grain(WHITE, 0.7)
    for values, names in (
        (COLOUR, ["both/a_mean", "clean/a"]),
        (noisy, ["both/a_real", "noisy/a"]),
    ):
        for name in names:
            save(values, f"{name}.png")
    deepadmm("restore noisy/a.png -o out.png")
    for index, words in enumerate(["both", "clean --noisy noisy"]):
        assert deepadmm(f"evaluate auto --data {words} -o {index}.csv")[0] == 0
        (score,) = pd.read_csv(f"{index}.csv")["psnr"]
        assert score == pytest.approx(psnr(read("out.png"), COLOUR), abs=1e-3)
    save(noisy, "both/b_real.png")
    assert "b_real.png has no clean counterpart" in deepadmm("evaluate camera --data both")[2][0]
    assert "--noisy" in deepadmm("evaluate auto --data clean")[2][0]


def test_evaluate_scores_colour_as_colour(deepadmm):
    Path("clean").mkdir()
    save(COLOUR, "clean/a.png")
    flags = "", "--rgb", "--grey"
    default, rgb, grey = (deepadmm(f"evaluate denoise --data clean {flag}")[1] for flag in flags)
    assert default == rgb != grey


@pytest.mark.parametrize(("dtype", "hot"), [("u2", 65535), ("i2", -30000), ("f4", 1e9)])
def test_a_hot_pixel_is_kept_and_does_not_ring(dtype, hot, deepadmm):
    clean = 500.0 + 2.0 * data.camera()[100:164, 200:264]
    noisy = (clean + np.random.default_rng(0).normal(0, 30, clean.shape)).astype(dtype)
    noisy[30, 30] = clean[30, 30] = hot
    tifffile.imwrite("a.tif", noisy)
    assert deepadmm("restore a.tif -o out.tif")[0] == 0
    errors = tifffile.imread("out.tif") - clean
    assert errors[30, 30] == 0
    assert np.sqrt(np.mean(errors[20:40, 20:40] ** 2)) < 22


@pytest.mark.parametrize("flags", ["", "--sigma 0.125"])
def test_a_background_loses_its_noise_beside_far_brighter_spots(flags, deepadmm):
    rows, columns = np.mgrid[:128, :128]
    spots = [(20, 30), (90, 100), (100, 25)]
    clean = 500 + sum(
        40_000 * np.exp(-((rows - r) ** 2 + (columns - c) ** 2) / 8) for r, c in spots
    )
    noisy = np.random.default_rng(0).normal(clean, 32).round()
    tifffile.imwrite("a.tif", noisy.astype("u2"))
    assert deepadmm(f"restore a.tif -o out.tif {flags}")[0] == 0
    error = tifffile.imread("out.tif") - clean
    assert error.std() < 20
    assert error[clean > 600].std() < 1.05 * (noisy - clean)[clean > 600].std()


@pytest.mark.parametrize("kind", ["tif", "png"])
def test_a_sigma_in_counts_gets_a_hint(kind, deepadmm):
    counts = np.random.default_rng(0).normal(900, 30, (32, 32)).astype("u2")
    Image.fromarray(counts).save(f"a.{kind}")
    _, said, (warning,) = deepadmm(f"restore a.{kind} -o out.{kind} --sigma 30")
    assert "divide it by 257" in warning
    assert "7.71e+03 in the file's units" in said


SKY = data.camera()[:64, :128]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clean", "quality", "flags", "claim", "least", "most"),
    [
        (GREY, 15, "", "JPEG artefacts removed", 2, 99),
        (GREY, 15, "--strength 0.7", "JPEG artefacts reduced", 2, 99),
        (GREY, 15, "--strength 0.05", "the JPEG model changed next to nothing", 0, 1),
        (COLOUR, 90, "", "JPEG artefacts slightly reduced", 1, 2),
        (SKY, 94, "", "the JPEG model changed next to nothing", 0, 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_claim_about_a_jpeg_fits_the_change(
    clean, quality, flags, claim, least, most, deepadmm
):
    save(clean, "a.jpg", quality=quality)
    assert deepadmm(f"restore a.jpg -o out.png {flags}")[1].startswith(f"out.png: {claim}")
    assert least <= np.sqrt(np.mean((read("out.png") - read("a.jpg")) ** 2)) < most


@pytest.mark.slow
@pytest.mark.parametrize("quality", [75, 92])
def test_the_blocks_of_an_earlier_compression_are_not_called_removed(quality, deepadmm):
    save(COLOUR, "first.jpg", quality=12)
    save(read("first.jpg"), "a.jpg", quality=quality)
    said = deepadmm("restore a.jpg -o out.png")[1]
    assert psnr(read("out.png"), COLOUR) < psnr(read("a.jpg"), COLOUR) + 0.7
    assert "most of the block grid remains" in said
    assert "removed" not in said


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("flags", ["--sigma 15", "--sigma 15 --strength 0.005"])
def test_denoising_that_changes_next_to_nothing_says_so(name, flags, deepadmm):
    save(GREY[:48, :48] + 15 * WHITE[:48, :48, 0], name)
    said = deepadmm(f"restore {name} -o out-{name} {flags}")[1]
    is_slight = np.mean(read(f"out-{name}") != read(name)) < 0.1
    assert ("changed next to nothing" in said) == is_slight == ("strength" in flags)


def test_an_unchanged_image_that_is_saved_as_a_jpeg_is_not_called_untouched(deepadmm):
    save(GREY[:48, :48], "a.png")
    assert "except that it was saved as a JPEG" in deepadmm("restore a.png -o b.jpg --sigma 0")[1]
