"""The data sets, each with its training rows and its scores, which both sides share."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.sparse_autoencoders import gpt2, synthetic


@dataclasses.dataclass
class Coder:
    """A trained model of either side: (atoms, features), rows to dense codes, and back."""

    atoms: Tensor
    encode: Callable[[Tensor], Tensor]
    decode: Callable[[Tensor], Tensor]

    def __call__(self, rows: Tensor) -> Tensor:
        return self.decode(self.encode(rows))


@torch.no_grad()
def fit_scores(coder: Coder, rows: Tensor) -> dict[str, float]:
    """FVU = Σ‖x − x̂‖² / Σ‖x − mean‖², the mean count of nonzeros, and the share never used."""
    error, counts = 0.0, 0
    for batch in rows.split(2048):
        codes = coder.encode(batch)
        error += (batch - coder.decode(codes)).square().sum().item()
        counts += codes.count_nonzero(0)
    return {
        "fvu": error / (rows - rows.mean(0)).square().sum().item(),
        "l0": counts.sum().item() / len(rows),
        "dead": (counts == 0).float().mean().item(),
    }


class Activations:
    """GPT-2's residual stream. `tune` chooses settings, and `valid` gives final scores only."""

    name = "gpt2"
    atoms = 3072
    l0 = 32

    def __init__(self, output: Path, data: Path | None = None) -> None:
        self.folder = output
        if not (output / "first_position.npy").exists():
            if data is None:
                raise SystemExit(f"{output} has no activations yet, so --data is needed.")
            gpt2.write_activations(data, output)

    @functools.cached_property
    def rows(self) -> Tensor:
        return torch.from_numpy(np.load(self.folder / "train.npy"))

    def score(self, coder: Coder) -> dict[str, float]:
        return fit_scores(coder, gpt2.load_rows(self.folder, "tune"))

    def final_score(self, coder: Coder) -> dict[str, float]:
        return fit_scores(coder, gpt2.load_rows(self.folder, "valid"))

    def splice_score(self, coder: Coder) -> dict[str, float]:
        return gpt2.splice_score(coder, self.folder, "valid")


class Planted:
    """SAELens's synthetic features, named "flat" or "hierarchy"."""

    atoms = synthetic.ATOMS

    def __init__(self, output: Path, name: str) -> None:
        self.folder, self.name, self.l0 = output, name, synthetic.L0[name]
        self._model = synthetic.generator(name == "hierarchy", synthetic.SEED)

    @functools.cached_property
    def rows(self) -> Tensor:
        path = self.folder / f"{self.name}.npy"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            synthetic.write_rows(self._model, synthetic.ROWS, path)
        return torch.from_numpy(np.load(path))

    @functools.cached_property
    def _samples(self) -> list[tuple[Tensor, Tensor]]:
        return synthetic.test_samples(self._model)

    def score(self, coder: Coder) -> dict[str, float]:
        return synthetic.recovery(self._model, coder.atoms, coder.encode, self._samples)


Problem = Activations | Planted
