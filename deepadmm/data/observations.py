"""Where the observed data of a batch comes from: a simulation, a fixed copy, or the source."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from deepadmm.data.degradations import Batch, Degradation
from deepadmm.data.degradations.paired import PairedDegradation
from deepadmm.data.degradations.recorded import RecordedData
from deepadmm.data.degradations.scans import ScanSampling
from deepadmm.data.fixed_copies import Degrade, FixedCopies
from deepadmm.data.recorded_noise import RecordedNoise
from deepadmm.data.sources import Source
from deepadmm.data.sources.items import Request
from deepadmm.imaging import local_mean

Simulate = Literal["always", "once", "never"]


def check_simulation(simulate: Simulate | None, noise: RecordedNoise, zoom_out: float) -> None:
    """Raise if other keys of ``data`` contradict ``data.simulate``."""
    if noise.kind == "photon" and simulate != "never":
        raise ValueError(
            "data.noise describes the source itself, so it needs data.simulate=never. To "
            "simulate photon noise, give data.degradation.photons."
        )
    if simulate in ("once", "never") and zoom_out > 1:
        raise ValueError(f"data.zoom_out does not go with data.simulate={simulate}")


class Observations:
    """Adds ``observed`` and its noise level to a source's samples, as ``data.simulate`` says."""

    def __init__(
        self,
        source: Source,
        degradation: Degradation,
        request: Request,
        *,
        simulate: Simulate | None,
        noise: RecordedNoise,
        high_pass: bool,
        batch_size: int,
        cache_bytes: int,
    ) -> None:
        self.source, self.degradation, self.high_pass = source, degradation, high_pass
        # This completes data to which no degradation is applied.
        self._complete: Callable[[Batch], Batch] | None = None
        self._copies: FixedCopies | None = None
        has_pairs = "pairs" in source.provides
        copies_once = simulate == "once" and not request.is_test
        if has_pairs and (high_pass or copies_once):
            key = "high_pass" if high_pass else "simulate=once"
            raise ValueError(f"data.{key} does not apply to pairs")
        if isinstance(degradation, ScanSampling):  # It keeps a file's own mask in any case.
            degradation.fixes_masks = simulate == "once"
        elif copies_once:
            self._copies = FixedCopies(source, degradation, cache_bytes)
        elif request.is_degraded or (has_pairs and simulate == "never"):
            self._complete = RecordedData(degradation, source, noise)
        elif has_pairs:
            first = source.draw(max(batch_size, 16), np.random.default_rng(0))
            self._complete = PairedDegradation(degradation, "images" in source.provides, first)

    @property
    def simulates_each_draw(self) -> bool:
        return self._complete is None and self._copies is None

    def of(self, samples: Batch, random: np.random.Generator) -> Batch:
        if self._complete:
            return self._complete(samples)
        clean = samples["clean"]
        clean = clean - local_mean(clean) if self.high_pass else clean
        return self.degradation.batch_from(samples | {"clean": clean}, random)

    def draw_at(
        self,
        start: int,
        count: int,
        shuffle_seed: tuple[int, ...],
        random: np.random.Generator,
        degrade: Degrade,
    ) -> Batch:
        """Return the training batch that follows ``start`` samples. ``degrade`` wraps ``of``."""
        if self._copies is None:
            return degrade(self.source.draw_at(start, count, shuffle_seed, random), random)
        return self._copies.draw_at(start, count, shuffle_seed, random, degrade)
