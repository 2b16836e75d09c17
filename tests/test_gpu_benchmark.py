"""The GPU benchmark at a small size on a CPU, and the parts of it that only a GPU would reach."""

import gzip
import json
import os
import select
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from benchmarks.gpu import denoise, isolation, plan, profiles
from benchmarks.gpu.bench import Bench
from benchmarks.gpu.report import Report

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the benchmark uses process groups")

ROOT = Path(__file__).parents[1]
VARIANTS = {variant.name: variant for variant in plan.VARIANTS}
UNNEEDED = ("cvxpy", "imagecodecs", "jpeglib", "openpyxl")


def benchmark(folder, *words, modules):
    """Run the command with ``modules``, given as their sources, in place of installed ones."""
    for name, source in modules.items():
        (folder / f"{name}.py").write_text(source)
    environment = {"PYTHONPATH": str(folder), "OUT": str(folder / "out"), "OMP_NUM_THREADS": "1"}
    environment["DEEPADMM_KERNEL"] = "off"  # as on a GPU
    command = [sys.executable, "-m", "benchmarks.gpu", "--device=cpu", "--seconds=900", *words]
    finished = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, encoding="utf-8"
    )
    results = json.loads((folder / "out/results.json").read_text(encoding="utf-8"))
    return finished, results["variants"]


@pytest.mark.slow
def test_every_row_runs_without_the_optional_packages(tmp_path):
    missing = {name: f"raise ModuleNotFoundError({name!r})" for name in (*UNNEEDED, "sporco")}
    finished, variants = benchmark(tmp_path, modules=missing)
    assert finished.returncode == 0, variants
    assert "no GPU figures" in finished.stdout
    assert {name: each["result"] for name, each in variants.items()} == {
        "training:default": "no GPU figure",
        "solve:float32": "no peer",
        "iterations:float32": "no GPU figure",
        "denoise:image": "no GPU figure",
    }
    assert "SPORCO cannot be imported" in finished.stdout
    assert variants["solve:float32"]["figures"]["iterations"] > 1
    assert variants["training:default"]["figures"]["kernels_per_step"] > 100
    files = {path.name for path in (tmp_path / "out").iterdir()}
    traces = {f"{row}-trace.json.gz" for row in plan.ROWS}
    assert files == {"results.json", "results.md", "kernels.md", *traces}
    trace = json.loads(gzip.decompress((tmp_path / "out/iterations-trace.json.gz").read_bytes()))
    assert any(event["name"] == "aten::addmm_" for event in trace["traceEvents"])


@pytest.mark.slow
def test_the_rows_after_a_crash_still_run(tmp_path):
    crash = {"lightning": "import os; print('a planted crash', flush=True); os._exit(3)"}
    finished, variants = benchmark(tmp_path, "--only", "training", "denoise", modules=crash)
    assert finished.returncode == 1
    assert finished.stdout.startswith("training:default: failed")
    assert "a planted crash" in finished.stdout
    assert [each["status"] for each in variants.values()] == ["failed", "done"]


@pytest.mark.slow
def test_a_hang_ends_with_the_processes_that_it_started(tmp_path):
    """The pipe reaches its end only once the child, which holds it open, has gone."""
    os.mkfifo(pipe := tmp_path / "pipe")
    command = ["sh", "-c", f"trap '' TERM; sleep 300 > '{pipe}' & wait"]
    with ThreadPoolExecutor() as pool:
        status = pool.submit(isolation.run_command, command, tmp_path / "log", 2)
        with pipe.open() as reader:
            assert status.result() == isolation.TIMED_OUT
            assert select.select([reader], [], [], 60)[0]


def test_the_time_limits_add_up_to_less_than_four_minutes():
    variants = plan.chosen([], "cuda", compile_step=False)
    assert plan.COMPILE_STEP not in variants
    left = plan.default_seconds(variants)
    assert left < 240
    for index, variant in enumerate(variants):  # each of them hangs
        limit = plan.time_limit(variants[index:], left)
        assert limit <= left
        assert variant.optional or limit >= 20
        left -= limit


def test_a_whole_step_is_compiled_on_request_and_keeps_its_own_time():
    variants = plan.chosen(["training"], "cuda", compile_step=True)
    assert [variant.row for variant in variants] == ["training"] * 4
    left = plan.default_seconds(variants)
    for index in range(3):
        left -= plan.time_limit(variants[index:], left)
    assert plan.time_limit(variants[3:], left) >= plan.COMPILE_STEP.seconds - 1e-6


def test_busy_time_is_the_union_of_the_kernels_intervals():
    spans = [(9000, 1000), (0, 3000), (500, 500), (2000, 2000), (4000, 1000)]
    events = [{"cat": "kernel", "name": "k", "ts": 7e12 + ts, "dur": dur} for ts, dur in spans]
    others = ("gpu_user_annotation", "cuda_runtime", "cpu_op")
    events += [{"cat": cat, "name": "k", "ts": 7e12, "dur": 20_000} for cat in others]
    kernels = profiles.kernels_in({"traceEvents": [*events, {"ph": "M"}]}, "kernel")
    assert profiles.busy_milliseconds(kernels) == pytest.approx(6)
    assert "ran for 6.00 of 10.00 ms" in profiles.table(kernels)
    assert "| 7.500 | 5 | `k` |" in profiles.table(kernels)
    with pytest.raises(RuntimeError, match="no event"):
        profiles.kernels_in({"traceEvents": events[len(spans) :]}, "kernel")


@pytest.mark.parametrize(
    ("name", "status", "figure", "result", "fails"),
    [
        ("training:default", "done", 0.79, "misses", False),
        ("training:default", "done", 0.8, "passes", False),
        ("solve:float32", "done", 21.0, "reaches the aim", False),
        ("solve:float32", "failed", 6.0, "passes, then failed", True),
        ("iterations:tf32", "done", 2.1, "misses", False),
        ("iterations:tf32", "done", 1.5, "passes", False),
        ("iterations:tf32", "done", 1.2, "reaches the aim", False),
        ("iterations:tf32", "timed out", None, "timed out", True),
        ("denoise:compile", "timed out", None, "timed out", False),
    ],
)
def test_a_figure_is_held_against_its_targets(tmp_path, name, status, figure, result, fails):
    report, figures = Report(tmp_path, {"device": "cuda"}), {"figure": figure} if figure else {}
    outcome = isolation.Outcome(VARIANTS[name], status, 1.0, figures, "", tmp_path / "none")
    report.add(outcome)
    assert f"| {result} |" in (tmp_path / "results.md").read_text(encoding="utf-8")
    assert outcome.is_failure == fails


def test_a_mode_that_is_wrong_or_fails_is_never_the_fastest(tmp_path, monkeypatch):
    def with_bad_modes(ours, theirs, noisy, *arguments, **keywords):
        yield denoise.Mode("denoise", "idle", lambda: noisy)
        yield denoise.Mode("DnCNN", "idle", lambda: noisy * torch.nan)
        yield denoise.Mode("denoise", "broken", lambda: 1 / 0)
        yield from modes(ours, theirs, noisy, *arguments, **keywords)

    modes = denoise._modes
    monkeypatch.setattr(denoise, "_modes", with_bad_modes)
    # These flags belong to the process, and other tests need their defaults.
    monkeypatch.setattr(denoise, "allow_tf32", lambda allowed: None)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    denoise.measure("image", Bench("cpu", tmp_path))
    figures = isolation.read_figures(tmp_path)
    assert (figures["mode"], figures["dncnn_mode"]) == ("denoise float32", "DnCNN float32")
    reasons = [figures["ms_by_mode"][name] for name in ("denoise idle", "DnCNN idle")]
    assert all(reason.startswith("wrong by") for reason in reasons)
    assert figures["ms_by_mode"]["denoise broken"].startswith("failed with ZeroDivisionError")
