"""Train a network in your own Lightning module to complete digits with half their pixels hidden."""

import matplotlib.pyplot as plt
import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader

import deepadmm as da


class Completer(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = da.ADMMNet(
            [da.DenseDictionary(64, 96)],
            iterations=8,
            threshold=torch.full((96,), 0.05),
            shrinkage="relu",
            learn=["dictionary", "threshold", "rho"],
        )

    def forward(self, digits, known):
        return self.net(digits * known, da.measurements.Mask(known))

    def training_step(self, digits):
        known = torch.rand_like(digits) < 0.5
        return (self(digits, known) - digits).square().mean()

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), lr=0.02)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_epochs)
        return [optimiser], [schedule]


def main(epochs=40):
    pl.seed_everything(0)
    digits = torch.from_numpy(load_digits().data / 16).float()
    training, truth = digits[:1500], digits[1500:]

    model = Completer()
    trainer = pl.Trainer(
        max_epochs=epochs, accelerator="cpu", logger=False, enable_checkpointing=False
    )
    trainer.fit(model, DataLoader(training, batch_size=64, shuffle=True))

    known = torch.rand_like(truth) < 0.5
    with torch.no_grad():
        completed = model(truth, known)
    for name, guess in {"mean digit": training.mean(0), "network": completed}.items():
        print(f"error of the {name}: {(guess - truth)[~known].square().mean().sqrt():.3f}")

    rows = {"given": truth.where(known, torch.nan), "completed": completed, "truth": truth}
    figure, axes = plt.subplots(3, 12, figsize=(11, 3), layout="constrained")
    colours = plt.get_cmap("gray_r").with_extremes(bad="lightblue")
    for panels, (name, images) in zip(axes, rows.items(), strict=True):
        panels[0].set_ylabel(name)
        for panel, image in zip(panels, images, strict=False):
            panel.imshow(image.reshape(8, 8), cmap=colours, vmin=0, vmax=1)
            panel.set(xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main().savefig("train_with_lightning.png")
