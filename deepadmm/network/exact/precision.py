"""Which problems float32 cannot solve, or cannot prove that it has solved."""

from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.eligibility import layers_can_be_skipped
from deepadmm.layers import ADMMIteration, XUpdate, ZUpdate
from deepadmm.layers.state import Observation, weights_of
from deepadmm.layers.z_update import norm_of
from deepadmm.measurements import Measurement
from deepadmm.network.exact.data_term import has_closed_form
from deepadmm.network.exact.problem import first_guess
from deepadmm.utils.tensors import root_mean_square

# Of μ times the signal. A lower threshold, or none, is lost in the rounding of the fit.
_LEAST_THRESHOLD = 1e-3
# Beyond these sizes of a signal, the squares of its last steps leave float32's range.
_SMALLEST, _LARGEST = 1e-9, 1e12


def can_use_float64(stage: ADMMIteration, measurement: Measurement | None) -> bool:
    """In place of float32. A user's module is never asked for a precision that it may lack."""
    if stage.mu().dtype == torch.float64 or not layers_can_be_skipped([stage]):
        return False
    if not all(cast(XUpdate, each).dictionary.closed_form_holds() for each in stage.x_updates):
        return False
    return measurement is None or has_closed_form(measurement)


def needs_float64(
    stage: ADMMIteration, observation: Observation, adjoint: Tensor, *, balance: bool
) -> bool:
    """``adjoint`` is ``Wᴴs``. Without ``balance``, only the range of float32 is a reason."""
    sizes = root_mean_square(first_guess(observation, adjoint)[0])
    is_tiny = sizes < _SMALLEST
    if not bool(sizes.max() < _LARGEST) or (
        bool(is_tiny.any()) and bool(observation.data[is_tiny].any())
    ):
        return True
    if not balance:
        return False
    dictionaries = [cast(XUpdate, update).dictionary for update in stage.x_updates]
    for index, (update, dictionary) in enumerate(zip(stage.z_updates, dictionaries, strict=True)):
        threshold, penalty = cast(ZUpdate, update).threshold(), norm_of(update)
        for weights in weights_of(observation.weights, index):
            threshold = threshold * weights.min()
        bounds = (threshold + (0 if penalty is None else penalty.l1)) / dictionary.atom_norms()
        if bounds.min() <= _LEAST_THRESHOLD * stage.mu()[index] * sizes.max():
            return True
    return False
