"""The convex problem of one of a network's iterations, on one batch."""

from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.coder import LayerProblem
from deepadmm.backends.tasks import layer_of
from deepadmm.dictionaries.smooth import high_pass
from deepadmm.layers import ADMMIteration, ADMMState, XUpdate
from deepadmm.layers.state import Observation, weights_of
from deepadmm.layers.z_update import norm_of
from deepadmm.network.exact.coupling import coupling_of
from deepadmm.network.exact.objective import objective
from deepadmm.utils.tensors import per_sample, sample_norm, squared_norm


class Problem:
    """``min Σ_ℓ μ_ℓ/2 ‖z_{ℓ−1} − D_ℓ z_ℓ‖² + penalty_ℓ(z_ℓ)``, plus the data term on z₀.

    Attributes:
        adjoint: ``Wᴴs``.
        guess: The multiple of ``Wᴴs`` that fits s best, and so has the units of z₀.
        gain: ``‖WWᴴs‖ / ‖Wᴴs‖``, (batch,).
        atom_energies: Each layer's mean squared norm of a scaled atom.
        is_built_in: True if every penalty is a built-in norm.
        is_joint: True if a penalty makes the whole batch one problem.
        gamma: γ, if there is a smooth part.
    """

    def __init__(self, stage: ADMMIteration, observation: Observation, start: ADMMState) -> None:
        self.stage, self.observation, self.mu = stage, observation, stage.mu()
        self.adjoint = start.signal
        self.guess, self.gain = first_guess(observation, start.signal)
        self.is_built_in, self.is_joint = all(map(norm_of, stage.z_updates)), False
        self.gamma = stage.gamma()
        self.layers: list[LayerProblem] = []
        self.atom_energies: list[Tensor] = []
        signal = start.signal
        for index, (code, update) in enumerate(zip(start.codes, stage.z_updates, strict=True)):
            x_update = cast(XUpdate, stage.x_updates[index])
            norms, operator = stage.scaled_dictionary(index, signal.shape[1:])
            coupling = coupling_of(update, code, self.guess)
            if coupling.atoms:  # the proximal operator needs one step size for all atoms
                norms = norms.square().mean().sqrt().expand_as(norms)
                operator = x_update.dictionary.scaled_operator(signal.shape[1:], norms)
            self.is_joint |= coupling.samples
            energy = (squared_norm(x_update.dictionary.atoms()) / norms.square()).mean()
            self.atom_energies.append(torch.where(energy > 0, energy, 1.0))
            if index or self.gamma is None:  # a smooth part needs the Fourier basis
                operator = operator.for_any_rho()
            weights = weights_of(observation.weights, index)
            self.layers.append(layer_of(stage, index, operator, norms, code.shape, *weights))
            signal = code

    @property
    def can_skip_samples(self) -> bool:
        """True if the layers treat all samples alike, so that any subset can be iterated alone."""
        return self.is_built_in and not self.is_joint and not self.observation.weights

    def pooled(self, values: Tensor) -> Tensor:
        """Return ``values``, (batch,), or repeat their sum if the batch is one problem."""
        return values.sum().expand_as(values) if self.is_joint else values

    def high_pass(self, signal: Tensor) -> Tensor:
        """Return ``signal`` minus its smooth part, if the problem has one."""
        return signal if self.gamma is None else high_pass(signal, self.gamma)

    @cached_property
    def packed_signal(self) -> tuple[Tensor, Tensor]:
        """Without a measurement: the packed s, and the squared norm of what packing drops."""
        operator, data = self.layers[0].operator, self.observation.data
        packed = operator.pack(data)
        if packed.numel() == data.numel():
            return packed, torch.zeros_like(self.gain)
        return packed, squared_norm(data - operator.unpack(packed))

    def objective(self, state: ADMMState, observation: Observation) -> Tensor:
        fits = [layer.decode(code) for layer, code in zip(self.layers, state.codes, strict=True)]
        return objective(self.stage, state, observation, fits)


def first_guess(observation: Observation, adjoint: Tensor) -> tuple[Tensor, Tensor]:
    """Return the multiple of ``adjoint``, Wᴴs, that fits s best, and the gain of W on it."""
    if observation.measurement is None:
        return adjoint, adjoint.real.new_ones(len(adjoint))
    gain = (sample_norm(observation.measurement(adjoint)) / sample_norm(adjoint)).nan_to_num(1.0)
    return adjoint / per_sample(gain.square(), adjoint), gain
