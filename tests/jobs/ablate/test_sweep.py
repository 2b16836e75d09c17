import multiprocessing
import os
from collections import deque
from pathlib import Path

import pandas as pd
import pytest
import yaml

from deepadmm.cli import main
from deepadmm.jobs.ablate import sweep as job
from deepadmm.jobs.ablate.parallel import InProcesses
from deepadmm.jobs.ablate.sweep import Trial, lock_each
from tests.runs import SIGNALS

pytestmark = pytest.mark.usefixtures("no_figures")

GRID = {
    "model.network.iterations": [2, 4],
    "kind": {"=classical|$": {"model.network.learn": []}, "learned": None},
}


def ablate(folder, grid, *words, **keys):
    sweep = {"base": "sparse-recovery", "seeds": [0, 1], "grid": grid} | keys
    (folder / "sweep.yaml").write_text(yaml.safe_dump(sweep, sort_keys=False))
    return main(
        [
            "ablate",
            f"--config={folder / 'sweep.yaml'}",
            f"--output={folder / 'out'}",
            *(word for word in SIGNALS[1:] if "iterations" not in word),
            *words,
        ]
    )


@pytest.mark.slow
def test_a_sweep_goes_past_a_failure_and_repeats_only_that_run(tmp_path, monkeypatch):
    real, started = job.train, []

    def third_fails(words, folder, **keywords):
        started.append(folder)
        if len(started) == 3:
            raise RuntimeError("out of luck")
        return real(words, folder, **keywords)

    monkeypatch.setattr(job, "train", third_fails)
    assert ablate(tmp_path, GRID) == 1
    assert pd.read_csv(tmp_path / "out/results.csv")["error"].dropna().tolist() == ["out of luck"]
    assert ablate(tmp_path, GRID) == 0
    assert started[8:] == [started[2]]

    runs = pd.read_csv(tmp_path / "out/results.csv")
    assert not runs["grid.kind"].str.startswith("=").any()
    assert runs["parameters"].tolist() == [0, 0, 54, 54, 0, 0, 108, 108]
    scores = runs["val_nmse_db"][6:]
    table = (tmp_path / "out/results.md").read_text()
    assert f"| 4 | learned | {scores.mean():.2f} ± {scores.std():.2f} | 108 |" in table
    assert r"=classical\|\$" in table
    assert (tmp_path / "out/results.png").stat().st_size > 0


@pytest.mark.slow
def test_another_sweeps_runs_are_reused_if_config_and_seed_agree(tmp_path, monkeypatch, capsys):
    first, second = tmp_path / "first", tmp_path / "second"
    first.mkdir()
    second.mkdir()
    assert ablate(first, {"model.network.iterations": [2]}) == 0
    real, started = job.train, []

    def noted(words, folder, **keywords):
        started.append(folder.parent.name.split("-")[0])
        return real(words, folder, **keywords)

    monkeypatch.setattr(job, "train", noted)
    grid = {"kind": {"same": {"model.network.iterations": 2}, "other": {}}}
    assert ablate(second, grid, f"--reuse={tmp_path / 'nowhere'}") == 1
    assert "nowhere is not a folder" in capsys.readouterr().err
    assert ablate(second, grid, f"--reuse={tmp_path}") == 0
    assert started == ["other", "other"]
    old, new = (pd.read_csv(folder / "out/results.csv") for folder in (first, second))
    figures = ["seed", "val_loss", "processor_seconds"]
    assert new[figures][:2].equals(old[figures])
    assert (new["processor_seconds"] > 0).all()
    assert (second / "out" / new["folder"][0] / "model.safetensors").exists()
    assert ablate(second, grid, f"--reuse={second}") == 0  # nothing is copied onto itself


def test_every_variant_is_checked_before_any_runs(tmp_path, capsys):
    assert ablate(tmp_path, {"model.network.relaxation": [1.0, 2.5]}) == 1
    assert "variant model.network.relaxation 2.5: relaxation must lie" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_override_of_the_grid_is_refused(tmp_path, capsys):
    assert ablate(tmp_path, {"data.batch_size": [1, 2]}) == 1
    assert "data.batch_size is set by the grid" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"score": "val_psnr"}, "'val_psnr' is not a column of the results (parameters, "),
        ({"score": ["val_loss", "val_f1"]}, "Write {val_f1: max} or {val_f1: min}"),
        ({"score": {"val_loss": "up"}}, "a column and its direction"),
        ({"compare": "kind"}, "compare must be an axis of the grid (model.loss)"),
    ],
)
def test_a_bad_score_or_axis_is_refused_before_any_run(tmp_path, capsys, keys, cause):
    assert ablate(tmp_path, {"model.loss": ["mean"]}, **keys) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_files_score_and_axis_decide_which_is_best(tmp_path):
    score = [{"parameters": "max"}, "val_nmse_db"]
    assert ablate(tmp_path, GRID, score=score, compare="kind", seeds=[0]) == 0
    lines = (tmp_path / "out/results.md").read_text().splitlines()
    assert lines[0].endswith("| val_nmse_db | best |")
    assert [line.endswith("| best |") for line in lines[2:6]] == [False, True, False, True]


@pytest.mark.slow
def test_checking_the_scores_builds_no_variant_again(tmp_path, monkeypatch):
    real, built = job.build, []
    monkeypatch.setattr(job, "build", lambda variant: built.append(variant) or real(variant))
    assert ablate(tmp_path, {"model.loss": ["mean"]}, score="val_nmse_db", seeds=[0]) == 0
    assert len(built) == 1


def test_a_trial_that_another_command_holds_comes_last(tmp_path):
    trials = [Trial({}, seed, [], Path(f"variant/seed-{seed}")) for seed in range(3)]
    first, second = lock_each(trials, tmp_path), lock_each(trials, tmp_path)
    taken = [next(command).seed for command in (first, second, second)]
    first.close()
    assert [*taken, *(trial.seed for trial in second)] == [0, 1, 2, 0]


@pytest.mark.slow
def test_jobs_give_the_same_runs_and_outlive_a_failure_and_a_death(tmp_path, capsys):
    sweep = {"base": "sparse-recovery", "seeds": [1, 0, 2, 3], "grid": {"data.workers": [0]}}
    (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(sweep))
    words = ["ablate", f"--config={tmp_path / 'sweep.yaml'}", *SIGNALS[1:]]
    mishaps = "--trainer.callbacks+=tests.training.probes.Mishaps"
    assert main([*words, mishaps, "--jobs", "2", "-o", str(tmp_path / "two")]) == 1
    assert "seed 0: mind the gap" in capsys.readouterr().err
    assert not multiprocessing.active_children()
    processes = {path.read_text() for path in tmp_path.rglob("process")}
    assert len(processes - {str(os.getpid())}) >= 2

    assert main([*words, "-o", str(tmp_path / "one")]) == 0
    one, two = (pd.read_csv(tmp_path / name / "results.csv") for name in ("one", "two"))
    assert two["error"].dropna().tolist() == ["the run's process ended with 3", "out of luck"]
    assert two["val_loss"][1::2].tolist() == pytest.approx(one["val_loss"][1::2].tolist())
    assert main([*words, "--jobs=2", "-o", str(tmp_path / "one")]) == 0
    assert capsys.readouterr().err.count("finished already") == 4


def test_jobs_are_refused_under_another_launcher(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "is_one_of_several_ranks", lambda: True)
    with pytest.raises(ValueError, match="without torchrun or srun"):
        next(InProcesses(tmp_path, print, 2).run(deque()))
