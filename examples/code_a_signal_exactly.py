"""Code a signal exactly: minimise ½‖s − Dz‖² + b‖z‖₁ for a photograph and cosine filters."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.fft import dct
from skimage import data

import deepadmm as da

THRESHOLD = 0.05


def main(size=128):
    image = torch.from_numpy(data.camera()[60:, 180:][:size, :size] / 255).float()[None, None]
    signal = image - da.imaging.local_mean(image)  # small filters code detail, not brightness

    cosines = dct(np.eye(6, dtype=np.float32), axis=0, norm="ortho")
    filters = np.einsum("ah,bw->abhw", cosines, cosines).reshape(36, 1, 6, 6)
    dictionary = da.ConvDictionary.from_tensor(filters)
    net = da.ADMMNet([dictionary], threshold=THRESHOLD, learn=[])

    result = net.solve(signal)
    (code,) = result.codes
    fit = net.decode(result.codes)

    # At the minimum, no filter correlates with what is left over by more than b.
    correlation = dictionary.adjoint(signal - fit).abs().max()
    print(f"largest correlation over b: {correlation / THRESHOLD:.3f}")
    print(f"nonzero codes: {100 * (code != 0).float().mean():.2f}%")

    figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
    for panel, title, values in zip(axes, ("signal s", "fit Dz"), (signal, fit), strict=False):
        panel.imshow(values[0, 0], cmap="gray", vmin=-0.5, vmax=0.5)
        panel.set(title=title, xticks=[], yticks=[])
    axes[2].imshow(code[0].abs().sum(0), cmap="gray_r", vmin=0, vmax=0.5)
    axes[2].set(title="|z|, summed over the filters", xticks=[], yticks=[])
    axes[3].semilogy(result.history.iteration, result.history.primal_residual, label="primal")
    axes[3].semilogy(result.history.iteration, result.history.dual_residual, label="dual")
    axes[3].set(title="relative residuals", xlabel="iteration")
    axes[3].legend()
    return figure


if __name__ == "__main__":
    main().savefig("code_a_signal_exactly.png")
