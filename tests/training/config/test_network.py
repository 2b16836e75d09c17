import pytest
import torch

from deepadmm.data.sources.arrays import Arrays
from deepadmm.training.config.network import LayerConfig, NetworkConfig, build_network


@pytest.mark.parametrize("kernel_size", [None, [3]])
@pytest.mark.parametrize("scaling", [True, False])
def test_badly_scaled_atoms_change_the_iterates_only_without_r(kernel_size, scaling):
    signals = torch.randn(4, 1, 6)

    def network(spread):
        torch.manual_seed(0)
        layers = [LayerConfig(atoms=3, kernel_size=kernel_size, norm_spread=spread)]
        config = NetworkConfig(layers, iterations=3, rho=1.0, scaling=scaling)
        return build_network(config, Arrays(signals, None, 1))

    even, spread = network(1), network(100)
    assert spread.dictionaries[0].atom_norms().tolist() == pytest.approx([0.1, 1, 10], rel=1e-5)
    assert torch.allclose(even(signals), spread(signals), atol=1e-5) == scaling
    with pytest.raises(ValueError, match="norm_spread"):
        network(0)
