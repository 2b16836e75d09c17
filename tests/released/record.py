"""How ``fixtures/`` was made, with commit 029d2c3 of the library first on the path.

The fixtures stand for users' files, so they are never made again. This refuses to replace them.
"""

import contextlib
import inspect
import json
import pickle
import re
import shutil
import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np
import skimage.data
import torch
import yaml
from PIL import Image

import deepadmm as da
from deepadmm.cli import main
from tests.released import cases, interface

FIXTURES = Path(__file__).parent / "fixtures"


def public_names():
    yield from (name for name in da.__all__ if name not in interface.NAMESPACES)
    for space in interface.NAMESPACES:
        yield from (f"{space}.{name}" for name in interface.resolve(space).__all__)


def describe(name):
    value = interface.resolve(name)
    if not inspect.isclass(value):
        return {name: interface.parameters(value)}
    found = {name: None if issubclass(value, Warning) else interface.parameters(value)}
    for cls in value.__mro__:
        for member in vars(cls) if cls.__module__.startswith("deepadmm") else ():
            if member.startswith(("_", "set_")) or member in interface.fields(value):
                continue
            method = getattr(value, member)
            found[f"{name}.{member}"] = interface.parameters(method) if callable(method) else None
    return found


def record_interface(scratch):
    names = list(public_names())
    record = {
        "names": {key: value for name in names for key, value in describe(name).items()},
        "fields": {name: f for name in names if (f := interface.fields(interface.resolve(name)))},
        "flags": {command: interface.flags(command) for command in interface.COMMANDS},
        "config": interface.config_defaults(scratch),
        "configs": sorted(p.stem for p in Path(str(files("deepadmm.configs"))).glob("*.yaml")),
    }
    text = yaml.safe_dump(json.loads(json.dumps(record)), default_flow_style=None, width=100)
    (FIXTURES / "interface.yaml").write_text(text, encoding="utf-8")


def record_model(name):
    torch.manual_seed(0)
    model, folder = cases.MODELS[name][0](), FIXTURES / "models" / name
    with torch.no_grad():  # as if trained, so that no value can be rebuilt from its default
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter) * parameter.requires_grad
    da.save(model, folder / "model.safetensors")
    torch.save(model.state_dict(), folder / "state_dict.pt")
    torch.save(model, folder / "whole.pt")
    expected = {"outputs": {k: v.detach().clone() for k, v in cases.outputs(name, model).items()}}
    if name != "classical":
        expected["gradients"] = cases.gradients(name, model)
    if name in cases.CONVEX:
        solution = cases.solved(name, model)
        assert solution.converged.all(), name
        expected["objective"] = solution.objective
        expected["fit"] = model.decode(solution.codes).detach()
        (folder / "solution.pickle").write_bytes(pickle.dumps(solution))
    torch.save(expected, folder / "expected.pt")


def record_estimators():
    (FIXTURES / "estimators").mkdir()
    for name, build in cases.ESTIMATORS.items():
        fitted = build().fit(*cases.table())
        (FIXTURES / f"estimators/{name}.pickle").write_bytes(pickle.dumps(fitted))
        values = {k: v for k, v in vars(fitted).items() if k.endswith("_") and k[0] != "_"}
        np.savez(
            FIXTURES / f"estimators/{name}.npz",
            predictions=cases.predictions(fitted),
            attributes=list(values),
        )


def record_runs(scratch):
    images = FIXTURES / "runs/images"
    images.mkdir(parents=True)
    for number in range(3):
        crop = skimage.data.camera()[100 + 40 * number :, 200:][:32, :32]
        Image.fromarray(crop).save(images / f"{number}.png")
    with contextlib.chdir(images.parent):
        for name, words in cases.RUNS.items():
            interrupt = "--trainer.callbacks+=tests.released.cases.Interrupt"
            assert main(["train", "-o", name, *words, *cases.SHORT, interrupt]) == 130
            config = yaml.safe_load(Path(name, "config.yaml").read_text())
            config["trainer"]["callbacks"] = None
            Path(name, "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
            torch.save(cases.resume(shutil.copytree(name, scratch / name)), f"{name}-finished.pt")


def record_manual():
    """The programs in the release's README and manual, a file for each page."""
    root = Path(da.__file__).parents[1]
    (FIXTURES / "manual").mkdir()
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        if blocks:
            (FIXTURES / f"manual/{page.stem.lower()}.txt").write_text("\n".join(blocks), "utf-8")


def record_sweep():
    folder = FIXTURES / "sweep"
    folder.mkdir()
    base = {"model": {"objective": "codes", "network": {"layers": [{"atoms": 6}]}}}
    base["data"] = {"source": "synthetic", "synthetic": {"signal_size": 4, "atoms": 6}}
    base["trainer"] = {"max_steps": 2, "val_check_interval": 2, "accelerator": "cpu"}
    sweep = {"base": "base.yaml", "seeds": [0], "grid": {"model.network.iterations": [1, 2]}}
    for name, contents in {"base": base, "sweep": sweep}.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(contents))
    with contextlib.chdir(folder):
        assert main(["ablate", "--config=sweep.yaml", "-o", "results"]) == 0
    for figure in list(folder.rglob("*.png")):
        figure.unlink()


if __name__ == "__main__":
    FIXTURES.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        record_interface(Path(scratch))
        for name in cases.MODELS:
            record_model(name)
        record_estimators()
        record_runs(Path(scratch))
        record_manual()
        record_sweep()
