"""A colour network's first weights, from a grey network's. Hours of training carry over.

The grey atoms take the brightness, where they do all that they did. Further atoms are the
smoothest of them again in each hue, and a Context thresholds them like their originals.
"""

import torch
from torch import Tensor

from deepadmm.imaging.colour import from_opponent
from deepadmm.network import ADMMNet
from deepadmm.training.optim.equivariance import TURNS


def grown_weights(grey: ADMMNet, colour: ADMMNet) -> dict[str, Tensor] | None:
    """For ``colour.load_state_dict``. None unless both have one layer, and the rest fits too."""
    few, many = (network.dictionaries[0].atoms().detach() for network in (grey, colour))
    layers = len(grey.dictionaries), len(colour.dictionaries)
    if (
        layers != (1, 1)
        or (few.ndim, many.ndim) != (4, 4)
        or (layout := _layout(few, many)) is None
    ):
        return None
    weights = {name: _for_atoms(name, value, *layout) for name, value in grey.state_dict().items()}
    shapes = {name: value.shape for name, value in colour.state_dict().items()}
    return weights if shapes == {name: value.shape for name, value in weights.items()} else None


def _layout(few: Tensor, many: Tensor) -> tuple[Tensor, Tensor] | None:
    """For each of the many atoms: which of the few it copies, and its colour (3, 1, 1)."""
    channels, extra = (few.shape[1], many.shape[1]), len(many) - len(few)
    if channels != (1, 3) or extra <= 0 or len(few) % TURNS or extra % (2 * TURNS):
        return None
    hued = _smoothest(few, extra // 2)
    planes = torch.arange(3).repeat_interleave(torch.tensor([len(few), len(hued), len(hued)]))
    colours = from_opponent(torch.eye(3).to(few)[..., None, None])
    return torch.cat([torch.arange(len(few)), hued, hued]), colours[planes]


def _smoothest(atoms: Tensor, count: int) -> Tensor:
    """Their indices, in whole runs of turns. Hue varies slowly in a photograph."""
    down, across = (atoms.diff(dim=axis).square().sum((1, 2, 3)) for axis in (2, 3))
    roughness = ((down + across) / atoms.square().sum((1, 2, 3))).reshape(-1, TURNS).mean(1)
    indices = (TURNS * roughness.argsort()[:, None] + torch.arange(TURNS)).flatten()
    return indices[torch.arange(count) % len(indices)]


def _for_atoms(name: str, value: Tensor, originals: Tensor, directions: Tensor) -> Tensor:
    if name.endswith("dictionary.weight"):
        return value[originals] * directions
    if name.endswith("gather.weight"):
        return torch.cat([value, 0 * value[:, originals[value.shape[1] :]]], 1)
    is_of_maps = ".gather." in name or ".spread." in name
    return value[originals] if ".z_updates." in name and value.ndim and not is_of_maps else value
