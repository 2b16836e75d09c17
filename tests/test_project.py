"""The layout, what loads when, and the wheel."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import deepadmm as da

ROOT = Path(__file__).parents[1]
TOP_DOWN = [
    *("__main__", "cli", "jobs", "training", "reports", "data", "io", "saelens", "recordings"),
    *("estimators", "consensus", "imaging", "baselines", "network", "backends", "layers"),
    *("dictionaries", "measurements", "penalties", "solver", "utils", "_moved"),
]


def python(*words, **keywords):
    command = [sys.executable, *map(str, words)]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=240, **keywords)
    assert finished.returncode == 0, finished.stderr
    return finished


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (
                name[1] for name in names if name[0] == "deepadmm" and name[1] != "__version__"
            )


@pytest.mark.slow
def test_imports_only_point_down_the_layout():
    package = ROOT / "deepadmm"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        assert set(imported_parts(path)) <= set(TOP_DOWN[TOP_DOWN.index(own) :]), path


def test_every_public_name_loads():
    assert all(getattr(da, name) is not None for name in da.__all__)
    with pytest.raises(AttributeError, match="ADMMnet"):
        _ = da.ADMMnet


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (
            "import deepadmm as da; da.ADMMNet, da.load('denoise')",
            "lightning sklearn torch._dynamo",
        ),
        ("import deepadmm.jobs.export.exporting", "lightning"),
        (
            "import contextlib; from deepadmm.cli import _COMMANDS, main\n"
            "for words in [[], *zip(_COMMANDS)]:\n"
            "    with contextlib.suppress(SystemExit): main([*words, '--help'])",
            "torch numpy",
        ),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, unwanted):
    modules = python("-c", f"{code}\nimport sys; print(*sys.modules)").stdout.splitlines()[-1]
    assert "deepadmm" in modules.split()
    assert not set(unwanted.split()) & set(modules.split())


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_trains_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "deepadmm", source / "deepadmm", ignore=shutil.ignore_patterns("__pycache__", "*.so")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")
    wanted = {path.relative_to(source) for path in (source / "deepadmm").rglob("*.*")}
    assert wanted <= {path.relative_to(site) for path in site.rglob("*.*")}

    code = "import deepadmm.cli as cli, sys; print(cli.__file__); sys.exit(cli.main())"
    words = ["train", "--config", "denoise-quick", "--trainer.max_steps=1"]
    finished = python("-c", code, *words, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)})
    assert finished.stdout.startswith(str(site))
    assert not finished.stderr
    assert (tmp_path / "runs/denoise-quick/model.safetensors").exists()


def test_the_package_runs_as_a_module():
    assert python("-m", "deepadmm", "--version").stdout.startswith(f"deepadmm {da.__version__} ")
