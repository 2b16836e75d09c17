"""Train two layers and a linear head from a config, and classify held-out digits."""

from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import deepadmm as da
from deepadmm.cli import main as deepadmm


def run(command, folder):
    """Run ``deepadmm COMMAND`` as a shell would, with ``{}`` replaced by the folder."""
    if deepadmm([word.format(folder) for word in command.split()]):
        raise SystemExit(1)


def main(steps=400):
    digits = load_digits()
    images = (digits.images[:, None] / 16).astype(np.float32)  # (samples, channels, H, W)
    parts = train_test_split(images, digits.target, test_size=360, random_state=0)
    with TemporaryDirectory() as folder:
        for name, part in zip(["digits", "new", "labels", "new_labels"], parts, strict=True):
            np.save(f"{folder}/{name}.npy", part)
        data = "--data.source={}/digits.npy --data.labels={}/labels.npy"
        run(f"train --config digits {data} --trainer.max_steps={steps} -o {{}}/run", folder)
        run("evaluate {}/run --data {}/new.npy --labels {}/new_labels.npy", folder)
        model = da.load(f"{folder}/run").requires_grad_(False)

    new, truth = torch.from_numpy(parts[1]), torch.from_numpy(parts[3])
    confidence, predicted = model(new).softmax(1).max(1)
    deep_code = model.network.encode(new)[-1]
    print(f"accuracy on the new digits: {100 * (predicted == truth).float().mean():.1f}")
    print(f"nonzeros in the deep code: {100 * (deep_code != 0).float().mean():.0f}%")

    figure = plt.figure(figsize=(11, 5), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[5, 2])
    by_class = torch.stack([deep_code[truth == digit].mean(0) for digit in range(10)])
    by_class = by_class / by_class.amax(0).clamp_min(1e-9)
    codes = top.subplots()
    codes.imshow(by_class[:, by_class.argmax(0).argsort()], cmap="gray_r", aspect="auto")
    codes.set(title="The mean deep code of each digit", xlabel="atom", yticks=range(10))
    bottom.suptitle("The least confident predictions, with the true label in brackets")
    for panel, index in zip(bottom.subplots(1, 12), confidence.argsort(), strict=False):
        panel.imshow(new[index, 0], cmap="gray_r")
        panel.set(xlabel=f"{predicted[index]} ({truth[index]})", xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("classify_digits.png")
