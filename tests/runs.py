"""Tiny training runs."""

import numpy as np
import torch

import deepadmm as da
from deepadmm.cli import main

LAYER = "{atoms: 16, kernel_size: [4, 4], stride: 2, threshold: 0.5}"
IMAGES = [
    "--config=denoise-quick",
    f"--model.network.layers=[{LAYER}]",
    "--model.network.iterations=2",
    "--data.crop=16",
    "--data.batch_size=2",
    "--trainer.max_steps=4",
    "--trainer.val_check_interval=2",
]
SIGNALS = [
    "--config=sparse-recovery",
    "--data.synthetic={signal_size: 8, atoms: 12}",
    "--data.validation=50",
    "--data.batch_size=8",
    "--model.network.layers=[{atoms: 12, init: planted, threshold: 0.003}]",
    "--model.network.iterations=3",
    "--trainer.max_steps=6",
    "--trainer.val_check_interval=2",
]
STOP = "--trainer.callbacks+=tests.training.probes.Stop"


def on_shards(folder):
    """Write shards of sparse rows around a mean. Return flags that fit ``activations`` to them."""
    random = np.random.default_rng(0)
    codes = random.uniform(1, 2, (120, 12)) * (random.random((120, 12)) < 0.3)
    rows = 1 + codes @ random.normal(size=(12, 16)) / 4 + random.normal(size=(120, 16)) / 10
    (folder / "shards").mkdir(exist_ok=True)
    for number, part in enumerate(np.split(rows.astype(np.float16), 3)):
        np.save(folder / "shards" / f"{number}.npy", part)
    return [
        f"--data={{source: {folder / 'shards'}, validation: 8, batch_size: 16}}",
        "--model.network.layers=[{atoms: 24, threshold: 0}]",
        "--model.network.shrinkage=TopK(3, nonnegative=True)",
    ]


def train(folder, *words):
    return main(["train", "-o", str(folder), "--trainer.accelerator=cpu", *words])


def resume(folder, *words):
    return main(["train", "--resume", str(folder), *words])


def assert_same_weights(*folders):
    torch.testing.assert_close(*(da.load(each).state_dict() for each in folders), rtol=0, atol=0)
