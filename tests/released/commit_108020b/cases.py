"""One small program for each kind of model and run that commit 108020b added."""

import numpy as np
import torch
from lightning.pytorch import Callback

import deepadmm as da
from deepadmm import measurements as M
from deepadmm.network.classifier import Classifier
from deepadmm.penalties import Context, ElasticNet, Group, Joint
from tests.released.cases import _uniform as uniform

IMAGES, SIGNALS = (2, 1, 8, 8), (3, 8)
STEERED = ["threshold", "relaxation", "dual_gain"]


def filters(channels=1, **settings):
    return da.ADMMNet([da.ConvDictionary(channels, 8, (4, 4), stride=2)], iterations=3, **settings)


def dense(**settings):
    return da.ADMMNet([da.DenseDictionary(8, 12)], iterations=3, threshold=0.3, **settings)


def with_context(channels=1, **settings):
    learn = ["dictionary", "rho", *STEERED, *(["smooth"] if settings else [])]
    return filters(channels, shrinkage=Context(4), learn=learn, untied=STEERED, **settings)


def deep():
    layers = [da.ConvDictionary(1, 4, (4, 4), stride=2), da.DenseDictionary(64, 6)]
    return da.ADMMNet(layers, iterations=2, threshold=0.05, shrinkage="relu", start="forward")


def measurements():
    mask, kernel = uniform((8, 8), 2) < 0.6, uniform((3, 3), 4) / 4
    coils = torch.complex(uniform((3, 8, 8), 5), uniform((3, 8, 8), 6))
    return {
        "l1": M.Identity(weight=2.0, loss="l1"),
        "ball": M.Mask(mask, radius=0.5),
        "poisson": M.Blur(kernel, "valid", weight=5.0, loss="poisson"),
        "downsample": M.Downsample(2, kernel, weight=20.0),
        "coils": M.Fourier(mask, coils, centred=True, weight=10.0),
    }


def _coded(shape):
    def outputs(net):
        signal = 4 * uniform(shape) - 2
        return {"output": net(signal), "code": net.encode(signal)[-1]}

    return outputs


def _measured(net):
    signal = uniform(IMAGES)
    weighted = {"weighted": net(signal, weights=uniform((8, 4, 4), 1))}
    return weighted | {name: net(W(signal), W) for name, W in measurements().items()}


def _denoised(model):
    return {"grey": model(uniform((1, 1, 11, 13)), 0.1), "rgb": model(uniform((1, 3, 9, 8)), 0.1)}


def _dequantised(model):
    return {"output": model(uniform((1, 1, 16, 16)), (10 + 40 * uniform((8, 8))).round())}


def _reconstructed(model):
    image, kernel = uniform((1, 1, 12, 12)), uniform((3, 3), 4) / 4
    kinds = M.Blur(kernel), M.Blur(kernel, "valid"), M.Mask(image > 0.3), M.Downsample(2)
    return {str(index): model(W(image), W, 0.02) for index, W in enumerate(kinds)}


def _scanned(model):
    image, W = uniform((1, 1, 8, 8)), measurements()["coils"]
    # Low frequencies hold the energy, as in a scan.
    mask = W.mask | (torch.fft.fftfreq(8).abs() < 0.2)
    return {
        "one coil": model(M.Fourier(mask)(image), mask),
        "coils": model(M.Fourier(mask, W.coils)(image), mask, W.coils),
    }


# name: how to build the model, and its outputs by name
MODELS = {
    "elastic-net": (lambda: dense(shrinkage=ElasticNet(0.2)), _coded(SIGNALS)),
    "group": (lambda: dense(shrinkage=Group(3, l1=0.05)), _coded(SIGNALS)),
    "joint": (lambda: dense(shrinkage=Joint()), _coded(SIGNALS)),
    "smooth": (lambda: filters(smooth=2.0, learn=["dictionary", "smooth"]), _measured),
    "forward-start": (deep, _coded(IMAGES)),
    "context": (with_context, _coded(IMAGES)),
    "classifier": (
        lambda: Classifier(deep(), IMAGES[1:], ["a", "b", "c"], 0.1),
        lambda model: {"logits": model(uniform(IMAGES))},
    ),
    "denoiser": (
        lambda: da.imaging.Denoiser(with_context(), da.imaging.Denoiser(with_context(3))),
        _denoised,
    ),
    "camera": (lambda: da.imaging.CameraDenoiser(with_context(3)), _denoised),
    "jpeg": (lambda: da.imaging.JpegRestorer(with_context(), True), _dequantised),
    "reconstructor": (lambda: da.imaging.Reconstructor(with_context(smooth=5.0)), _reconstructed),
    "mri": (lambda: da.imaging.MriReconstructor(with_context(2, smooth=5.0)), _scanned),
}
CONVEX = {"elastic-net": SIGNALS, "group": SIGNALS, "joint": SIGNALS, "smooth": IMAGES}
# A later release may ship better weights, and these then keep a name with their version.
PRETRAINED = {
    "denoise": _denoised,
    "camera": _denoised,
    "jpeg": _dequantised,
    "reconstruct": _reconstructed,
    "mri": _scanned,
}


def outputs(name, model):
    return MODELS[name][1](model.eval())


def solved(name, model, **settings):
    return model.solve(4 * uniform(CONVEX[name]) - 2, tol=1e-5, max_iterations=20_000, **settings)


def table():
    random = np.random.RandomState(0)
    X = random.randn(40, 5)
    return X, X[:, :2] @ [2.0, -1.0] + 0.3 * random.randn(40)


ESTIMATORS = {
    "dictionary": lambda: da.estimators.DictionaryLearning(
        4, alpha=0.3, max_iter=10, tol=0, random_state=0
    ),
    "lasso-cv": lambda: da.estimators.LassoCV(cv=3),
}

# While its covariances lack full rank, SOAP magnifies rounding to whole steps. So runs stop late.
STOPPED, FINISHED = 48, 52
SCHEDULE = [
    *("--model.network.iterations=2", "--data.batch_size=2", "--trainer.accelerator=cpu"),
    *(f"--trainer.max_steps={FINISHED}", f"--trainer.val_check_interval={STOPPED}"),
]


class Interrupt(Callback):
    """Ctrl-C after the first checkpoint."""

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == STOPPED:
            raise KeyboardInterrupt


_LAYER = "--model.network.layers=[{atoms: 8, kernel_size: [4, 4], stride: 2, threshold: 0.5}]"
_CROPS = [_LAYER, "--data.source=images", "--data.crop=16", "--data.validation=1"]
_CONTEXT = [*_CROPS, "--model.network.shrinkage=Context(4)", "--model.start_from=null"]
RUNS = {
    "context": ["--config=denoise-grey", *_CONTEXT],
    "camera": ["--config=camera", *_CONTEXT],
    "jpeg": ["--config=jpeg-v2", *_CONTEXT],
    "mri": ["--config=mri", *_CONTEXT],
    "reconstructor": ["--config=reconstruct", *_CONTEXT, "--data.crop=36"],
    "classifier": [
        "--config=digits",
        "--model.network.layers=[{atoms: 4, kernel_size: [4, 4], stride: 2, threshold: auto}]",
        "--data={source: digits.npz, key: signals, labels: digits.npz, labels_key: labels}",
        "--model.dropout=0.2",
    ],
    "photons": [
        "--config=denoise-quick",
        *_CROPS,
        "--model.network={smooth: 0.5, shrinkage: Group(2)}",
        "--model.network.layers=[{atoms: 8, kernel_size: [4, 4], stride: 2, threshold: auto}]",
        "--data.degradation={measurement: blur, blur_width: [1, 2], border: valid, sigma: 0, "
        "photons: [30, 300], loss: poisson, weight: 0.01, relative: true}",
    ],
}
