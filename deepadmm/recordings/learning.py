"""Learning waveforms: what comes before and after ``DictionaryLearning`` for recordings."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, cast

import numpy as np
import torch
from sklearn.utils import check_random_state

from deepadmm.dictionaries import ConvDictionary
from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary.threshold import large_mean_warning
from deepadmm.network import ADMMNet
from deepadmm.recordings.excerpts import draw_excerpts
from deepadmm.recordings.finishing import Finished, finish
from deepadmm.recordings.initial import starting_point
from deepadmm.recordings.matching import Format, listed, with_chosen_channels
from deepadmm.recordings.model import WaveformModel, checked_cutoff
from deepadmm.recordings.recording import Recording

_MIN_TAPS = 4


class WaveformLearning:
    """Reads the recordings once, and prepares ``estimator`` to be fitted to ``signals``.

    The first recording sets the rate, the channels and the units. The default cutoff is one cycle
    in a kernel. The estimator keeps any threshold or initial atoms that it was given.
    """

    def __init__(
        self,
        recordings: Iterable[Recording],
        estimator: DictionaryLearning,
        shape: tuple[int, int],
        *,
        channels: Sequence[str | int] | None,
        high_pass: bool,
        cutoff: float | None,
    ) -> None:
        count, taps = shape
        if taps < _MIN_TAPS:
            raise ValueError(f"a recording needs a kernel of at least {_MIN_TAPS} samples")
        others = iter(recordings)
        first = next(others)
        chosen = first if channels is None else with_chosen_channels(first, channels)
        if cutoff is not None or high_pass:
            cutoff = checked_cutoff(first.rate / taps if cutoff is None else cutoff, first.rate)
        self.format = Format(first.rate, chosen.channels, chosen.units, cutoff)
        if len(set(filter(None, chosen.units))) > 1:
            warnings.warn(
                f"The channels have different units ({listed(chosen.units)}), and those with the "
                "largest numbers will dominate. Consider choosing some with --channels.",
                stacklevel=1,
            )
        random = np.random.default_rng(check_random_state(estimator.random_state).randint(2**31))
        converted = (self.format.applied(each, channels) for each in chain([first], others))
        self.excerpts = draw_excerpts(_long_enough(converted, taps), taps, random)
        start = starting_point(self.excerpts, count, taps, random)
        self.signals = (self.excerpts.values * start.factors[:, None, None]).astype(np.float32)
        self.threshold = estimator.alpha = cast(float, estimator.alpha or start.threshold)
        estimator.positive_code = True
        if estimator.dict_init is None:
            estimator.dict_init = start.atoms

    def model(self, learned: ADMMNet) -> tuple[WaveformModel, Finished]:
        """Build the model from the estimator's network, and say what became of the atoms."""
        atoms = learned.dictionaries[0].atoms()
        finished = finish(atoms.numpy(force=True).astype(float), self.threshold, self.excerpts)
        if self.format.cutoff is None and large_mean_warning(self.signals):
            finished.doubts.append("the baseline outweighs the events; remove it with --high-pass")
        dictionary = ConvDictionary.from_tensor(torch.from_numpy(finished.atoms).to(atoms))
        arguments: dict[str, Any] = learned.config() | {"dictionaries": [dictionary]}
        model = WaveformModel(ADMMNet(**arguments), **vars(self.format)).to(atoms.device)
        model.min_amplitudes.copy_(torch.from_numpy(finished.min_amplitudes))
        return model.eval(), finished


def _long_enough(recordings: Iterable[Recording], taps: int) -> Iterator[Recording]:
    """Pass the recordings on, and then fail if even the longest is shorter than the kernel."""
    length, name = 0, ""
    for recording in recordings:
        length, name = max((length, name), (recording.length, recording.name))
        yield recording
    if length < taps:
        raise ValueError(
            f"{name} has {length} samples, fewer than the kernel's {taps}. If it is an array, "
            "check --axes."
        )
