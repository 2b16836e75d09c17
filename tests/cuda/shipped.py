"""Every shipped config that trains a network, on data that the tests make."""

import numpy as np
import skimage.data
from PIL import Image

from deepadmm.training.config.files import built_in_configs, read_config
from tests.runs import on_shards
from tests.scans import write_fastmri

SHIPPED = {path.stem: read_config(path) for path in built_in_configs()}
# A sweep varies another config, and a finish trains one further.
CONFIGS = sorted(name for name, config in SHIPPED.items() if "network" in config.get("model", {}))
# It has the network of mri, and its coils make a simulated step slow, so few tests take it.
CONFIGS.remove("fastmri")


def small(name, folder, iterations=None):
    """The config's flags, with small batches. Its operators do not depend on their size."""
    model, data = SHIPPED[name]["model"], SHIPPED[name]["data"]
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
    if data.get("shards"):
        return [*words, *on_shards(folder)]
    if data["source"] == "synthetic":
        return [*words, "--data.validation=8"]
    if name == "fastmri":
        write_fastmri(folder / "scan.h5", ["camera", "moon", "coins"], coils=2)
        keys = f"source: {folder / 'scan.h5'}, crop: 16, workers: 0"
        return [*words, f"--data={{{keys}}}", "--data.degradation.acceleration=2"]
    crop = 36 if name == "reconstruct" else 16
    (images := folder / "images").mkdir(exist_ok=True)
    for number, top in enumerate((60, 100, 140)):
        Image.fromarray(skimage.data.astronaut()[top:, 200:][:40, :40]).save(
            images / f"{number}.png"
        )
    return [*words, f"--data={{source: {images}, validation: 1, crop: {crop}, workers: 0}}"]
