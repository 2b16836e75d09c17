"""Keeping a model's atoms at unit norm during training."""

import torch
from torch import nn

from deepadmm.dictionaries import DenseDictionary
from deepadmm.dictionaries.base import StoredDictionary
from deepadmm.utils.tensors import per_sample, sample_sum


@torch.no_grad()
def normalise_atoms(model: nn.Module) -> None:
    for dictionary in _dictionaries(model):
        atoms = dictionary.atoms()
        atoms /= per_sample(dictionary.atom_norms(), atoms)


@torch.no_grad()
def drop_radial_gradients(model: nn.Module) -> None:
    """Remove the component of each atom's gradient that is parallel to the atom.

    Longer atoms always lower the loss. Adam scales each entry separately, so it would turn that
    component into a bias towards entries of equal size.
    """
    for dictionary in _dictionaries(model):
        if (gradient := dictionary.weight.grad) is None:
            continue
        gradient = torch.view_as_complex(gradient) if dictionary.complex else gradient
        gradient = gradient.T if isinstance(dictionary, DenseDictionary) else gradient
        atoms = dictionary.atoms()
        along = sample_sum((atoms.conj() * gradient).real) / dictionary.atom_norms().square()
        gradient -= per_sample(along, atoms) * atoms


def _dictionaries(model: nn.Module) -> list[StoredDictionary]:
    return [module for module in model.modules() if isinstance(module, StoredDictionary)]
