"""JPEG compression."""

import numpy as np
import torch
from torch import Tensor, nn

from deepadmm.data.degradations.base import BuiltIn
from deepadmm.data.degradations.noise import add_noise
from deepadmm.data.sources.base import Batch
from deepadmm.imaging import JpegRestorer
from deepadmm.imaging.models import has_context
from deepadmm.io.images.jpeg import standard_table
from deepadmm.measurements.jpeg import BLOCK, LEVEL_SHIFT, Jpeg
from deepadmm.network import ADMMNet


class JpegCompression(BuiltIn):
    """Quantised block DCT coefficients. Batches hold each sample's quantisation ``table``."""

    keys = BuiltIn.keys | {"quality"}
    size_multiple = BLOCK

    def degrade(self, clean: Tensor, random: np.random.Generator) -> Batch:
        # Artefacts change fastest at low quality, so the draw is log-uniform.
        low, high = np.log(np.broadcast_to(self.config.quality, 2))
        qualities = np.exp(random.uniform(low, high, len(clean))).round()
        tables = np.stack([standard_table(int(quality)) for quality in qualities])
        batch = {"table": torch.from_numpy(tables[:, None]).to(clean)}
        jpeg = self.measurement(batch)
        exact = jpeg.quantise(clean - LEVEL_SHIFT) + jpeg(torch.full_like(clean, LEVEL_SHIFT))
        return batch | add_noise(exact, self.config, random, self.images)

    def measurement(self, batch: Batch) -> Jpeg:
        return Jpeg(batch["table"] / 255)

    def image_model(self, network: ADMMNet) -> nn.Module:
        return JpegRestorer(network, learned_update=has_context(network))
