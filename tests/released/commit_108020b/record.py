"""How ``fixtures/`` was made, with commit 108020b of the library first on the path.

The fixtures stand for users' files, so they are never made again. This refuses to replace them.
"""

import pickle
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from sklearn.datasets import load_digits

import deepadmm as da
from tests.released import cases as earlier
from tests.released import interface, record
from tests.released.commit_108020b import cases

FIXTURES = Path(__file__).parent / "fixtures"


def record_model(name):
    torch.manual_seed(0)
    model, folder = cases.MODELS[name][0](), FIXTURES / "models" / name
    for parameter in model.parameters():  # as if trained, so that no value is its default
        if parameter.requires_grad and not (name == "group" and parameter.ndim == 1):
            parameter += 0.1 * torch.randn_like(parameter)
    da.save(model, folder / "model.safetensors")
    torch.save(model.state_dict(), folder / "state_dict.pt")
    torch.save(model, folder / "whole.pt")
    expected = {"outputs": {k: v.clone() for k, v in cases.outputs(name, model).items()}}
    if name in cases.CONVEX:
        solution = cases.solved(name, model)
        assert solution.converged.all(), name
        expected["objective"] = solution.objective
        (folder / "solution.pickle").write_bytes(pickle.dumps(solution))
    torch.save(expected, folder / "expected.pt")


def record_pretrained():
    outputs = {name: run(da.load(name)) for name, run in cases.PRETRAINED.items()}
    torch.save(outputs, FIXTURES / "pretrained.pt")


def record_measurements():
    signal = cases.uniform(cases.IMAGES)
    for name, measurement in cases.measurements().items():
        da.save(measurement, FIXTURES / f"measurements/{name}.safetensors")
        torch.save(measurement, FIXTURES / f"measurements/{name}.pt")
    found = {name: measurement(signal) for name, measurement in cases.measurements().items()}
    torch.save(found, FIXTURES / "measurements/expected.pt")


def record_digits():
    digits = load_digits()
    signals = (digits.images[:30, None] / 16).astype("float32")
    (FIXTURES / "runs").mkdir()
    np.savez_compressed(FIXTURES / "runs/digits.npz", signals=signals, labels=digits.target[:30])


if __name__ == "__main__":
    FIXTURES.mkdir()
    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.object(record, "FIXTURES", FIXTURES),
        mock.patch.multiple(
            earlier, RUNS=cases.RUNS, ESTIMATORS=cases.ESTIMATORS, table=cases.table
        ),
        mock.patch.multiple(earlier, SHORT=cases.SCHEDULE, Interrupt=cases.Interrupt),
        mock.patch.object(interface, "NAMESPACES", (*interface.NAMESPACES, "penalties")),
        mock.patch.object(interface, "COMMANDS", (*interface.COMMANDS, "learn", "predict")),
    ):
        with torch.no_grad():
            for name in cases.MODELS:
                record_model(name)
            record_pretrained()
            record_measurements()
        record.record_interface(Path(scratch))
        record.record_estimators()
        record_digits()
        record.record_runs(Path(scratch))
        record.record_manual()
        record.record_sweep()
    for config in FIXTURES.glob("sweep/results/*/*/config.yaml"):  # as if moved from elsewhere
        config.write_text(config.read_text().replace(str(FIXTURES.resolve()), "/data"))
