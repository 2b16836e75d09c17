"""A second restore into a folder goes on where the first stopped, and trusts nothing else."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import deepadmm as da
from deepadmm.imaging import Denoiser
from tests.problems import image_network

LINE = "restore in -o out --model model --sigma 20"
NAMES = ["a.png", "b.tif", "trip/c.bmp"]


def picture(path, seed):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.random.default_rng(seed).integers(90, 160, (16, 16), "u1")).save(path)


def outputs(folder):
    return [Path(folder, name).read_bytes() for name in NAMES]


@pytest.fixture(autouse=True, params=["as the system allows", "without extended attributes"])
def _inputs(request, deepadmm, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    if request.param.startswith("without"):
        monkeypatch.setattr(os, "setxattr", unsupported, raising=False)
    for seed, name in enumerate(NAMES):
        picture(f"in/{name}", seed)
    da.save(Denoiser(image_network(iterations=1)), "model")


def test_it_goes_on_after_an_interruption_just_as_an_output_appears(deepadmm, monkeypatch):
    replace = Path.replace

    def replace_and_stop(path, target):
        replace(path, target)
        if target.name == "b.tif":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace_and_stop)
        assert deepadmm(LINE)[0] == 130
    status, said, errors = deepadmm(LINE)
    assert (status, errors) == (0, [])
    done, summary = said.splitlines()
    assert "c.bmp: denoised" in done
    assert summary.startswith("2 of 3 images were already done")
    deepadmm(LINE.replace("out", "whole"))
    assert outputs("out") == outputs("whole")
    assert deepadmm(LINE)[1].startswith("3 of 3")
    assert deepadmm(f"{LINE} --force")[1].count("denoised") == 3


@pytest.mark.slow
@pytest.mark.parametrize("change", ["cut", "unrelated", "another output", "new input"])
def test_a_file_that_is_not_the_result_is_named_and_left_alone(change, deepadmm):
    picture("in/z.png", 7)
    deepadmm(LINE)
    target = Path("out/a.png")
    if change == "cut":
        target.write_bytes(target.read_bytes()[:-20])
    elif change == "another output":
        Path("out/z.png").replace(target)
    else:
        picture(target if change == "unrelated" else "in/a.png", 9)
    before = target.read_bytes()
    status, _, (error, summary) = deepadmm(LINE)
    assert (status, target.read_bytes()) == (1, before)
    assert f"{target} already exists" in error
    assert "1 of 4 images were not restored" in summary


def test_other_settings_or_a_retrained_model_finish_nothing(deepadmm):
    deepadmm(LINE)
    assert "3 of 3 images were not restored" in deepadmm(f"{LINE} --strength 0.5")[2][-1]
    Path("model").replace("moved")
    assert deepadmm(LINE.replace("--model model", "--model moved"))[0] == 0
    da.save(Denoiser(image_network(iterations=2)), "model")
    assert "3 of 3 images were not restored" in deepadmm(LINE)[2][-1]


def test_one_named_output_is_still_never_replaced_or_skipped(deepadmm):
    line = "restore in/a.png -o one.png --model model --sigma 20"
    assert [deepadmm(line)[0] for _ in range(2)] == [0, 1]
    assert not list(Path().glob(".*"))
