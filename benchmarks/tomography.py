"""Time a default ``solve`` for the tomography of a photograph, with DeepInverse's operator."""

import argparse
import time

import deepinv
import numpy as np
import torch
from scipy.fft import dct
from skimage import data, transform

import deepadmm as da


def main(size, angles):
    torch.manual_seed(0)
    truth = torch.from_numpy(transform.resize(data.camera(), (size, size))).float()[None, None]
    physics = deepinv.physics.Tomography(angles, size, normalize=False)
    sinogram = physics.A(truth)
    sinogram = sinogram + 0.1 * torch.randn_like(sinogram)
    projections = []
    physics.radon.register_forward_hook(lambda *_: projections.append(1))

    cosines = dct(np.eye(4, dtype=np.float32), axis=0, norm="ortho")
    filters = np.einsum("ah,bw->abhw", cosines, cosines).reshape(-1, 1, 4, 4)[1:]
    net = da.ADMMNet([da.ConvDictionary.from_tensor(filters)], threshold=0.02, smooth=5.0)
    start = time.process_time()
    result = net.solve(sinogram, da.measurements.Physics(physics, weight=0.1))
    print(f"{time.process_time() - start:.1f} s of processor time, {len(projections)} calls of A")
    print(f"converged: {bool(result.converged)}, in {result.iterations} iterations")
    print(f"proven within {float(result.gap / result.objective):.1e} of the optimum")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--angles", type=int, default=30)
    main(**vars(parser.parse_args()))
