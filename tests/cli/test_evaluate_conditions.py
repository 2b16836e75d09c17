"""``evaluate`` scores a run under the run's own degradation, and says what that was."""

import pytest

import deepadmm as da
from deepadmm.cli import main
from tests.runs import IMAGES, SIGNALS, train

pytestmark = pytest.mark.usefixtures("no_figures")
NOISY_SIGNALS = *SIGNALS, "--data.synthetic.density=0.2", "--data.degradation.snr=5"


@pytest.fixture
def evaluate(capsys):
    def run(*words):
        capsys.readouterr()
        assert main(["evaluate", *map(str, words)]) == 0
        return capsys.readouterr().out.splitlines()

    return run


def test_sparse_recovery_keeps_the_runs_noise_and_density(evaluate, tmp_path):
    assert train(tmp_path / "run", *NOISY_SIGNALS) == 0
    da.save(da.load(tmp_path / "run"), alone := tmp_path / "alone.safetensors")
    data = "--data=synthetic", "--samples=200"
    found = evaluate(tmp_path / "run", *data)
    assert found[1] == "Conditions: codes of density 0.2, Gaussian noise at an SNR of 5 dB"
    assert found == evaluate(alone, *data, "--snr=5", "--density=0.2")
    clean = evaluate(tmp_path / "run", *data, "--snr=inf", "--density=0.1")
    assert clean == evaluate(alone, *data)
    assert clean[1] == "Conditions: codes of density 0.1, no added noise"
    assert clean[0] != found[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degradation", "flag", "words"),
    [
        ("{sigma: 10}", "--sigma=10", "Gaussian noise of sigma 10"),
        ("{sigma: [5, 55]}", "--sigma=25", "Gaussian noise of sigma 25"),
        ("{sigma: 0, measurement: jpeg, quality: 40}", "--quality=40", "JPEG quality 40"),
        ("{sigma: 0, measurement: mask, keep: 0.8}", "--keep=0.8", "a share of 0.8 kept"),
        (
            "{sigma: 3, measurement: blur, weight: 9}",
            "--sigma=3",
            "sigma 3, blur_width 1, weight 9",
        ),
    ],
)
def test_images_get_the_runs_degradation(degradation, flag, words, evaluate, tmp_path):
    assert train(tmp_path, *IMAGES, f"--data.degradation={degradation}") == 0
    found = evaluate(tmp_path, "--data=photographs", "--grey")
    assert words in found[1]
    assert found == evaluate(tmp_path, "--data=photographs", "--grey", flag)


def test_a_run_with_a_pretrained_models_name_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert train("denoise", *SIGNALS) == 0
    with pytest.warns(UserWarning, match=r"write \./denoise"):
        assert isinstance(da.load("denoise"), da.imaging.Denoiser)
    assert isinstance(da.load("./denoise"), da.ADMMNet)
