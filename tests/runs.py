"""Tiny training runs."""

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


def train(folder, *words):
    return main(["train", "-o", str(folder), "--trainer.accelerator=cpu", *words])


def resume(folder, *words):
    return main(["train", "--resume", str(folder), *words])


def assert_same_weights(*folders):
    torch.testing.assert_close(*(da.load(each).state_dict() for each in folders), rtol=0, atol=0)
