"""Every shipped config that trains a network, on data that the tests make."""

import numpy as np

from deepadmm.training.configs import find_config, read_config

_ALL = {path.stem: read_config(path) for path in find_config("denoise").parent.glob("*.yaml")}
CONFIGS = sorted(name for name, config in _ALL.items() if "network" in config.get("model", {}))


def small(name, folder, iterations=None):
    """The config's flags, with small batches. Its operators do not depend on their size."""
    model, data = _ALL[name]["model"], _ALL[name]["data"]
    words = [f"--config={name}", "--model.start_from=null", "--data.batch_size=2"]
    if iterations:
        words.append(
            f"--model.network.iterations={min(model['network']['iterations'], iterations)}"
        )
    if model["objective"] == "classify":
        side, file = 28 if name == "mnist" else 8, folder / "digits.npz"
        signals = np.random.default_rng(0).random((16, 1, side, side))
        np.savez(file, signals=signals, labels=np.arange(16) % 4)
        keys = f"source: {file}, labels: {file}, key: signals, labels_key: labels, validation: 4"
        return [*words, f"--data={{{keys}}}"]
    if data["source"] == "synthetic":
        return [*words, "--data.validation=8"]
    crop = 36 if name == "reconstruct" else 16
    return [*words, f"--data={{source: photographs, crop: {crop}, workers: 0}}"]
