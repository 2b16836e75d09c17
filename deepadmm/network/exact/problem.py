"""The convex problem that one of a network's iterations solves, on one batch."""

from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from deepadmm.backends.coder import LayerProblem
from deepadmm.backends.tasks import layer_of
from deepadmm.dictionaries.smooth import high_pass
from deepadmm.layers import ADMMIteration, ADMMState, XUpdate
from deepadmm.layers.state import Observation, weights_of
from deepadmm.layers.z_update import norm_of, penalty_of
from deepadmm.network.exact.coupling import Coupling, coupling_of
from deepadmm.network.exact.objective import objective
from deepadmm.utils.tensors import per_sample, sample_norm, squared_norm


class Problem:
    """``min Σ_ℓ μ_ℓ/2 ‖z_{ℓ−1} − D_ℓ z_ℓ‖² + penalty_ℓ(z_ℓ)``, with z₀ held to the observation.

    Attributes:
        adjoint: ``Wᴴs``.
        guess: The multiple of ``Wᴴs`` that fits s best, and so has the units of z₀.
        gain: How much W stretches ``Wᴴs``, (batch,).
        units: Each layer's mean squared norm of a scaled atom.
        is_known: Whether every penalty is the library's, whose dual is known.
        is_joint: Whether a penalty makes the whole batch one problem.
        gamma: γ, if there is a smooth part.
    """

    def __init__(self, stage: ADMMIteration, observation: Observation, start: ADMMState) -> None:
        self.stage, self.observation, self.mu = stage, observation, stage.mu()
        self.adjoint = start.signal
        self.guess, self.gain = first_guess(observation, start.signal)
        self.is_known, self.is_joint = all(map(norm_of, stage.z_updates)), False
        self.gamma = stage.gamma()
        self.layers: list[LayerProblem] = []
        self.units: list[Tensor] = []
        below = start.signal
        for index, (code, update) in enumerate(zip(start.codes, stage.z_updates, strict=True)):
            x_update = cast(XUpdate, stage.x_updates[index])
            norms, operator = stage.scaled_dictionary(index, below.shape[1:])
            coupling = Coupling(samples=penalty_of(update).couples_samples)
            if norm_of(update) is None:
                coupling = coupling_of(update, code, self.guess)
            if coupling.atoms:  # its proximal operator is right only if they share one step
                norms = norms.square().mean().sqrt().expand_as(norms)
                operator = x_update.dictionary.scaled_operator(below.shape[1:], norms)
            self.is_joint |= coupling.samples
            energy = (squared_norm(x_update.dictionary.atoms()) / norms.square()).mean()
            self.units.append(torch.where(energy > 0, energy, 1.0))
            if index or self.gamma is None:  # a smooth part has a basis of its own
                operator = operator.for_any_rho()
            weights = weights_of(observation.weights, index)
            self.layers.append(layer_of(stage, index, operator, norms, code.shape, *weights))
            below = code

    @property
    def has_alike_samples(self) -> bool:
        """Whether the layers treat each sample alike, so that any may be left out."""
        return self.is_known and not self.is_joint and not self.observation.weights

    def pooled(self, values: Tensor) -> Tensor:
        """(batch,) as it is, or its sum for each sample if they are one problem."""
        return values.sum().expand_as(values) if self.is_joint else values

    def detail(self, signal: Tensor) -> Tensor:
        """What the smooth part, if there is one, leaves of ``signal``."""
        return signal if self.gamma is None else high_pass(signal, self.gamma)

    @cached_property
    def packed_signal(self) -> tuple[Tensor, Tensor]:
        """With no measurement: s as the first operator packs it, and ‖what that leaves out‖²."""
        operator, data = self.layers[0].operator, self.observation.data
        packed = operator.pack(data)
        if packed.numel() == data.numel():
            return packed, torch.zeros_like(self.gain)
        return packed, squared_norm(data - operator.unpack(packed))

    def objective(self, state: ADMMState, observation: Observation) -> Tensor:
        fits = [layer.decode(code) for layer, code in zip(self.layers, state.codes, strict=True)]
        return objective(self.stage, state, observation, fits)


def first_guess(observation: Observation, adjoint: Tensor) -> tuple[Tensor, Tensor]:
    """From ``Wᴴs``: its multiple that fits s best, and how much W stretches it."""
    if observation.measurement is None:
        return adjoint, adjoint.real.new_ones(len(adjoint))
    gain = (sample_norm(observation.measurement(adjoint)) / sample_norm(adjoint)).nan_to_num(1.0)
    return adjoint / per_sample(gain.square(), adjoint), gain
