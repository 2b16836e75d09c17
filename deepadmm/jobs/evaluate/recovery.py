"""Scoring a network on sparse codes that are drawn for its own dictionary."""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from deepadmm.data.degradations import DegradationConfig, build_degradation
from deepadmm.data.sources import Synthetic, SyntheticConfig
from deepadmm.dictionaries import DenseDictionary
from deepadmm.jobs.evaluate.batches import totals
from deepadmm.jobs.evaluate.conditions import NOISE_KEYS, settings_of
from deepadmm.jobs.evaluate.curve import Curve
from deepadmm.jobs.run_config import RunConfig
from deepadmm.network import UnrolledNetwork
from deepadmm.utils.tensors import squared_norm


class Recovery:
    """The codes have the run's density and the signals its noise, unless ``flags`` give others."""

    def __init__(
        self, network: UnrolledNetwork, run: RunConfig | None, flags: dict[str, Any]
    ) -> None:
        dictionary, *deeper = network.dictionaries
        if deeper or not isinstance(dictionary, DenseDictionary) or dictionary.complex:
            raise ValueError("--data synthetic needs a network with one real, dense layer")
        if run and (keys := run.call_arguments):
            warnings.warn(
                "--data synthetic gives the network whole signals and no weights, but it was "
                f"trained with {' and '.join(keys.values())}. For that score, see metrics.csv.",
                stacklevel=1,
            )
        synthetic = (run.data.get("synthetic") if run else None) or {}
        self.density = flags.get("density", synthetic.get("density", SyntheticConfig.density))
        noise = {"snr": flags["snr"]} if "snr" in flags else {}
        if run and not noise:
            own = settings_of(run.degradation)
            noise = {key: own[key] for key in NOISE_KEYS if key in own}
        self.noise = {} if noise.get("snr") == np.inf else noise
        self.network, self.matrix = network, dictionary.to_tensor().detach()

    @property
    def conditions(self) -> dict[str, Any]:
        return {"density": self.density, **self.noise}

    def nmse(self, samples: int, random: np.random.Generator, curve: Curve) -> float:
        """Return ``10 log10(Σ‖x̂ − x‖² / Σ‖x‖²)``."""
        config = SyntheticConfig(density=self.density)
        source = Synthetic(config, samples, self.matrix.float().cpu())
        degrade = build_degradation(DegradationConfig(**self.noise), source.signal_shape, False)
        tables = []
        for batch in source.validation_batches(random):
            signals = degrade(batch["clean"], random)["observed"].to(self.matrix.device)
            run = functools.partial(self._errors, signals, batch["codes"])
            tables.append(curve.score(self.network, run))
        return totals(pd.concat(tables))["nmse_db"]

    def _errors(self, signals: Tensor, codes: Tensor) -> pd.DataFrame:
        (found,) = self.network.encode(signals)
        parts = {"squared_error": found.cpu() - codes, "energy": codes}
        return pd.DataFrame({name: squared_norm(x).double().numpy() for name, x in parts.items()})
