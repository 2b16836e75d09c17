"""Small programs that use only the first release's documented interface."""

from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Callback

import deepadmm as da
from deepadmm.cli import main

EVERYTHING = ["dictionary", "threshold", "rho", "relaxation", "mu", "dual_gain"]


def _filters(**settings):
    return da.ADMMNet([da.ConvDictionary(1, 6, (4, 4), stride=2)], iterations=3, **settings)


def _dense(complex=False, **settings):
    return da.ADMMNet([da.DenseDictionary(8, 12, complex=complex)], iterations=4, **settings)


def _two_layers():
    layers = [da.ConvDictionary(1, 4, (3, 3)), da.ConvDictionary(4, 3, (2, 2), stride=2)]
    return da.ADMMNet(layers, iterations=3, threshold=[0.3, 0.1], mu=[1.0, 0.5])


def _filters_then_dense():
    layers = [da.ConvDictionary(2, 3, (3,), stride=2), da.DenseDictionary(12, 5)]
    return da.ADMMNet(layers, iterations=3, shrinkage=["soft", "relu"], gradient="checkpoint")


UNTIED = {"learn": EVERYTHING[:4], "untied": EVERYTHING[:4], "rho": 4.0}
IMAGES, SIGNALS = (2, 1, 8, 8), (3, 8)

# name: how to build the model, and the shape of its input
NETWORKS = {
    "dense": (lambda: _dense(threshold=0.3), SIGNALS),
    "classical": (lambda: _dense(learn=[], rho=0.7, scaling=False, shrinkage="relu"), SIGNALS),
    "complex": (lambda: _dense(complex=True), SIGNALS),
    "firm": (lambda: _dense(shrinkage="firm", learn=EVERYTHING, untied=EVERYTHING), SIGNALS),
    "filters": (lambda: _filters(threshold=torch.linspace(0.1, 0.4, 6)), IMAGES),
    "scheduled": (lambda: _filters(relaxation=[1.0, 1.4, 1.8]), IMAGES),
    "volume": (lambda: da.ADMMNet([da.ConvDictionary(1, 2, (2, 3, 3))]), (1, 1, 4, 4, 4)),
    "two-layers": (_two_layers, IMAGES),
    "filters-then-dense": (_filters_then_dense, (2, 2, 8)),
}
IMAGE_MODELS = {
    "denoiser": (lambda: da.imaging.Denoiser(_filters(**UNTIED)), (1, 3, 11, 13)),
    "jpeg": (lambda: da.imaging.JpegRestorer(_filters(**UNTIED)), (1, 1, 16, 16)),
    "inpainter": (lambda: da.imaging.Inpainter(_two_layers()), (1, 1, 11, 13)),
}
MODELS = NETWORKS | IMAGE_MODELS
CONVEX = [name for name in NETWORKS if name != "firm"]


def _uniform(shape, seed=0):
    """NumPy's legacy generator, whose stream is frozen."""
    return torch.from_numpy(np.random.RandomState(seed).rand(*shape)).float()


def signals(name):
    values = _uniform(MODELS[name][1])
    if name == "complex":
        return torch.complex(values, _uniform(values.shape, 1))
    return values if name in IMAGE_MODELS else 4 * values - 2


def measurements():
    M, mask = da.measurements, _uniform(IMAGES, 2) < 0.6
    return {
        "mask": M.Mask(mask),
        "noisy-mask": M.Mask(mask, weight=5.0),
        "matrix": M.Matrix(_uniform((20, 64), 3) - 0.5, signal_shape=IMAGES[1:]),
        "blur": M.Blur(_uniform((3, 3), 4) / 4, weight=50.0),
        "fourier": M.Fourier(mask),
        "jpeg": M.Jpeg(_uniform((8, 8), 5) + 0.1),
    }


def outputs(name, model):
    """What the model's fixed iterations give, by name."""
    s = signals(name)
    if name == "denoiser":
        return {"given": model(s, 0.1), "estimated": model(s), "code": model.encode(s, 0.1)[0]}
    if name == "jpeg":
        return {"output": model(s, (10 + 40 * _uniform((8, 8))).round())}
    if name == "inpainter":
        return {"output": model(s, _uniform(s.shape, 1) < 0.5)}
    found = {"output": model(s)} | {f"code-{i}": z for i, z in enumerate(model.encode(s))}
    if name in ("filters", "two-layers"):
        found |= {kind: model(W(s), W) for kind, W in measurements().items()}
    return found


def gradients(name, model):
    loss = sum(output.abs().square().sum() for output in outputs(name, model).values())
    learned = {key: p for key, p in model.named_parameters() if p.requires_grad}
    found = torch.autograd.grad(loss, list(learned.values()), materialize_grads=True)
    return dict(zip(learned, found, strict=True))


def solved(name, model, **settings):
    return model.solve(signals(name), tol=1e-5, max_iterations=20_000, **settings)


def table():
    random = np.random.RandomState(0)
    X = random.randn(40, 5)
    return X, X[:, :2] @ [[2.0, 1.0], [-1.0, 0.0]] + 0.3 * random.randn(40, 2)


ESTIMATORS = {
    "lasso": lambda: da.estimators.Lasso(alpha=0.1),
    "pca": lambda: da.estimators.FantopePCA(n_components=1, alpha=0.05, tol=1e-6),
    "quantile": lambda: da.estimators.RegionalQuantileRegressor(
        quantiles=[0.4, 0.5, 0.6], penalty="plain", alpha_rank=0.1, alpha_group=0.05, tol=1e-5
    ),
}


def predictions(estimator):
    X, _ = table()
    return estimator.transform(X) if hasattr(estimator, "transform") else estimator.predict(X)


_LAYER = "--model.network.layers=[{atoms: 4, kernel_size: [4, 4], stride: 2, threshold: 0.5}]"
_CROPS = ["--data.source=images", "--data.crop=16", "--data.validation=1"]
_SYNTHETIC = ["--data.synthetic={signal_size: 8, atoms: 12}", "--data.validation=20"]
RUNS = {
    "denoiser": ["--config=denoise-quick", _LAYER, *_CROPS],
    "jpeg": ["--config=jpeg", _LAYER, *_CROPS],
    "inpainter": [
        "--config=inpaint",
        "--model.network.layers=[{atoms: 4, kernel_size: [4, 4], stride: 2, threshold: 0.001}, "
        "{atoms: 3, kernel_size: [3, 3], threshold: 0.02}]",
        *_CROPS,
    ],
    "deblurring": [
        "--config=denoise-quick",
        "--data.degradation={measurement: blur, sigma: 5, weight: 20}",
        _LAYER,
        *_CROPS,
    ],
    "codes": [
        "--config=sparse-recovery",
        "--model.network.layers=[{atoms: 12, init: planted, threshold: 0.003}]",
        *_SYNTHETIC,
    ],
    "dictionary": [
        "--config=dictionary-learning",
        "--model.network.layers=[{atoms: 12, threshold: 0.15}]",
        *_SYNTHETIC,
    ],
}
SHORT = [
    *("--model.network.iterations=2", "--data.batch_size=2", "--trainer.accelerator=cpu"),
    *("--trainer.max_steps=4", "--trainer.val_check_interval=2"),
]


class Interrupt(Callback):
    """Ctrl-C after the first checkpoint."""

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 2:
            raise KeyboardInterrupt


def resume(folder):
    """Finish an interrupted run. The working directory must hold its ``images``."""
    assert main(["train", "--resume", str(folder)]) == 0
    return da.load(Path(folder)).state_dict()
