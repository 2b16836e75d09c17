import pytest
import torch
from skimage import data

import deepadmm as da


@pytest.mark.slow
def test_noise_free_data_from_few_coils_converges_without_oscillating():
    """With over-relaxation, this takes 2,800 iterations."""
    image = torch.from_numpy(data.camera()[100:124, 200:224] / 255).float()[None, None]
    grid = torch.stack(torch.meshgrid([torch.linspace(-1, 1, 24)] * 2, indexing="ij"))
    poles = torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])[..., None, None]
    coils = torch.exp(-(grid - poles).square().sum(1) / 3 + 1j * (grid * poles).sum(1))
    scan = da.measurements.Fourier((torch.rand(24) < 0.25) | (torch.arange(24) == 0), coils=coils)
    net = da.ADMMNet([da.ConvDictionary(1, 16, (4, 4))], threshold=0.05, smooth=5.0)
    result = net.solve(scan(image), scan, max_iterations=1200)
    assert result.converged.all()
    assert scan(result.signal - image).norm() < 1e-4 * scan(image).norm()
