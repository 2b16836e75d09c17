"""Code a signal exactly: minimise ½‖s − Dz − c‖² + γ/2 ‖∇c‖² + b‖z‖₁ with cosine filters."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.fft import dct
from skimage import data

import deepadmm as da

THRESHOLD = 0.05


def main(size=128):
    signal = torch.from_numpy(data.camera()[60:, 180:][:size, :size] / 255).float()[None, None]

    cosines = dct(np.eye(6, dtype=np.float32), axis=0, norm="ortho")
    filters = np.einsum("ah,bw->abhw", cosines, cosines).reshape(36, 1, 6, 6)
    dictionary = da.ConvDictionary.from_tensor(filters)
    # Small filters can only explain detail, so a smooth part c explains the brightness.
    net = da.ADMMNet([dictionary], threshold=THRESHOLD, smooth=1.0, learn=[])

    result = net.solve(signal)
    (code,) = result.codes
    fit = net.decode(result.codes)

    # At the minimiser, no filter's correlation with the residual exceeds b.
    correlation = dictionary.adjoint(signal - fit - result.smooth).abs().max()
    print(f"largest correlation over b: {correlation / THRESHOLD:.3f}")
    print(f"nonzero codes: {100 * (code != 0).float().mean():.2f}%")

    figure, axes = plt.subplots(1, 5, figsize=(14, 3), layout="constrained")
    parts = {"signal s": signal, "smooth part c": result.smooth, "detail Dz": fit + 0.5}
    for panel, (title, values) in zip(axes, parts.items(), strict=False):
        panel.imshow(values[0, 0], cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    axes[3].imshow(code[0].abs().sum(0), cmap="gray_r", vmin=0, vmax=0.5)
    axes[3].set(title="|z|, summed over the filters", xticks=[], yticks=[])
    axes[4].semilogy(result.history.iteration, result.history.primal_residual, label="primal")
    axes[4].semilogy(result.history.iteration, result.history.dual_residual, label="dual")
    axes[4].set(title="relative residuals", xlabel="iteration")
    axes[4].legend()
    return figure


if __name__ == "__main__":
    main().savefig("code_a_signal_exactly.png")
