"""A user's sources and degradations, written against the public interfaces alone."""

import numpy as np
import torch

import deepadmm as da


class Gradients(da.data.Source):
    provides = ("images",)

    def __init__(self, side: int = 16):
        self.signal_shape = 1, side, side

    def draw(self, count, random):
        corners = torch.from_numpy(random.random((count, 1, 2, 2), np.float32))
        size = self.signal_shape[1:]
        return {"clean": torch.nn.functional.interpolate(corners, size, mode="bilinear")}

    def validation_batches(self, random):
        return [self.draw(4, random)]


class Signs(da.data.Source):
    signal_shape, provides, classes = (6,), ("labels",), ("0", "1")

    def draw(self, count, random):
        clean = torch.from_numpy(random.standard_normal((count, 6), np.float32))
        return {"clean": clean, "labels": (clean[:, 0] > 0).long()}

    def validation_batches(self, random):
        return [self.draw(20, random)]


class MissingRows(da.data.Degradation):
    takes_any_size = True

    def __init__(self, keep: float = 0.5):
        self.keep = keep

    def degrade(self, clean, random):
        rows = torch.from_numpy(random.random((*clean.shape[:-1], 1)) < self.keep)
        return {"observed": clean * rows, "mask": rows.expand_as(clean).clone()}

    def measurement(self, batch):
        return da.measurements.Mask(batch["mask"])


class UniformNoise(da.data.Degradation):
    provides = ("sigma",)

    def degrade(self, clean, random):
        noise = torch.from_numpy(random.random(clean.shape, np.float32) - 0.5)
        return {"observed": clean + 0.1 * 12**0.5 * noise, "sigma": torch.full((len(clean),), 0.1)}

    def image_model(self, network):
        return da.imaging.Denoiser(network)
