"""The unrolled network."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import Dictionary
from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.layers import ADMMIteration, ADMMState, XUpdate, ZUpdate
from deepadmm.layers.state import Steer
from deepadmm.layers.z_update import groups_of
from deepadmm.measurements import Measurement
from deepadmm.network.calibration import calibrate
from deepadmm.network.exact.solving import Solution
from deepadmm.network.gradients.checkpoint import checkpointed
from deepadmm.network.gradients.implicit import implicit, require_one_stage
from deepadmm.network.gradients.unrolled import unrolled
from deepadmm.network.minimising import solve_network, warn_if_problem_differs
from deepadmm.network.stages import build_stages, parameter_names
from deepadmm.network.start import STARTS, fed_forward, initial_state, observe
from deepadmm.network.steering import steered
from deepadmm.network.tying import HoldsStages, Stages
from deepadmm.network.weights import Weights, with_weights
from deepadmm.solver import ConvergenceWarning
from deepadmm.utils.checks import one_of, positive_integer
from deepadmm.utils.func_transforms import under_forward_mode

GRADIENTS: dict[str, Callable[..., ADMMState]] = {
    "unrolled": unrolled,
    "checkpoint": checkpointed,
    "implicit": implicit,
}


class ADMMNet(HoldsStages):
    """ADMM iterations for ``min Σ_ℓ μ_ℓ/2 ‖z_{ℓ−1} − D_ℓ z_ℓ‖² + ‖b_ℓ ⊙ z_ℓ‖₁`` with ``W z₀ = s``.

    Args:
        dictionaries: D_1 to D_L, from the signal inwards. They set the dtype and the device.
        iterations: How many ``forward`` and ``encode`` run.
        threshold: b, as one value or one per layer; each is a number or has one per atom.
        mu: μ, as one value or one per layer.
        rho: The penalty ρ. If None, ``forward`` takes it from the first dictionary, and ``solve``
            chooses it for each sample.
        relaxation: α in (0, 2), as one value or one per iteration.
        shrinkage: "soft", "relu", "firm", one of ``penalties`` or your own z-update module; one,
            or one per layer.
        learn: Any of "dictionary", "threshold", "rho", "relaxation", "mu", "dual_gain" and
            "smooth". Your own z-update counts as "threshold". An empty list is classical ADMM.
        untied: Which of those have their own value at each iteration.
        gradient: "unrolled", "checkpoint" or "implicit".
        scaling: Whether to iterate on atoms of unit norm. It changes the path, not the minimiser.
        start: The fixed iterations start from "zero" codes, or from one feed-"forward" pass, which
            reaches every layer at once.
        smooth: γ. The first term becomes ``μ₁/2 (‖z₀ − D₁z₁ − c‖² + γ‖∇c‖²)``, so that a free
            smooth part c takes the brightness and the atoms only the detail.

    ``forward``, ``encode`` and ``solve`` take ``weights``, which multiply b and broadcast to the
    code: one tensor, or a list with a tensor or None for each layer.
    ``stages`` holds one ``ADMMIteration`` for each iteration, or just one if they are all alike.
    """

    start = "zero"  # for the first release's pickles

    def __init__(
        self,
        dictionaries: Sequence[Dictionary],
        *,
        iterations: int = 10,
        threshold: float | Tensor | Sequence[float | Tensor | Sequence[float]] = 0.1,
        mu: float | Sequence[float] = 1.0,
        rho: float | None = None,
        relaxation: float | Sequence[float] = 1.8,
        shrinkage: str | nn.Module | Sequence[str | nn.Module] = "soft",
        learn: Sequence[str] = ("dictionary", "threshold"),
        untied: Sequence[str] = (),
        gradient: str = "unrolled",
        scaling: bool = True,
        start: str = "zero",
        smooth: float | None = None,
    ) -> None:
        super().__init__()
        layers = [dictionaries] if isinstance(dictionaries, Dictionary) else list(dictionaries)
        if not layers or not all(isinstance(layer, Dictionary) for layer in layers):
            raise ValueError(
                "dictionaries must list one or more dictionaries; "
                "wrap a tensor with DenseDictionary.from_tensor or ConvDictionary.from_tensor"
            )
        self.learn, self.untied = parameter_names("learn", learn), parameter_names("untied", untied)
        self.gradient = one_of("gradient", gradient, GRADIENTS)
        self.start = one_of("start", start, STARTS)
        self._iterations = positive_integer("iterations", iterations)
        self._rho_is_given = rho is not None
        self.stages = Stages(
            build_stages(
                layers,
                iterations=self._iterations,
                threshold=threshold,
                mu=mu,
                rho=rho,
                relaxation=relaxation,
                shrinkage=shrinkage,
                scaling=scaling,
                smooth=smooth,
                learn=self.learn,
                untied=self.untied,
            )
        )
        if gradient == "implicit":
            require_one_stage(self._stages)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not isinstance(self.stages, Stages):  # pickled by the first release
            self.stages = Stages(self.stages)

    @property
    def iterations(self) -> int:
        """How many iterations ``forward`` runs. It can be set if they are all alike."""
        return self._iterations

    @iterations.setter
    def iterations(self, count: int) -> None:
        if len(self.stages) > 1 and count != len(self.stages):
            raise ValueError(f"iterations is fixed at {len(self.stages)}: each has its own values")
        self._iterations = positive_integer("iterations", count)

    @property
    def dictionaries(self) -> tuple[Dictionary, ...]:
        """D_1 to D_L; the last iteration's, if they are untied."""
        return tuple(cast(XUpdate, update).dictionary for update in self.last_stage.x_updates)

    @property
    def last_stage(self) -> ADMMIteration:
        """The iteration whose problem ``solve`` minimises."""
        return self._stages[-1]

    def forward(
        self,
        signal: Tensor,
        measurement: Measurement | None = None,
        *,
        weights: Weights = None,
        steer: Steer | None = None,
    ) -> Tensor:
        """The restored signal: z₀ under a measurement, and otherwise ``D_1 z_1 + c``.

        ``steer(k, D_1 z_1 + c)`` is an update of z₀ of your own. After iteration k it returns the
        next signal, and None or a factor for the codes and duals. Its last signal is the result.
        """
        state = self.unrolled_state(signal, measurement, weights, steer)
        if measurement is not None or steer is not None:
            return state.signal
        fit, gamma = self.decode(state.codes).reshape(state.signal.shape), self.last_stage.gamma()
        return with_smooth_part(fit, state.signal, gamma)

    def encode(
        self, signal: Tensor, measurement: Measurement | None = None, *, weights: Weights = None
    ) -> tuple[Tensor, ...]:
        """The codes (z_1, ..., z_L), each (batch, atoms, ...)."""
        return self.unrolled_state(signal, measurement, weights).codes

    def decode(self, codes: Sequence[Tensor]) -> Tensor:
        """``D_1 z_1``, from the codes that ``encode`` or ``solve`` gives. It has no smooth part."""
        if isinstance(codes, Tensor) or len(codes) != len(self.dictionaries):
            raise ValueError(f"codes must be a tuple of {len(self.dictionaries)}, one per layer")
        signal: Tensor = self.dictionaries[0](codes[0])
        return signal

    def calibrate(
        self,
        signal: Tensor,
        measurement: Measurement | None = None,
        *,
        density: float | Sequence[float | None] = 0.1,
        weights: Weights = None,
    ) -> Self:
        """Set each layer's thresholds so that ``encode(signal)`` has this share of nonzeros.

        ``density`` is one value or one per layer, where None leaves a layer alone. A layer's
        thresholds are scaled together, so their ratios over atoms and iterations stay.
        """
        data = observe(signal, measurement, self.dictionaries[0].atoms()).data
        size = float(data.detach().abs().mean())
        calibrate(
            self._stages, lambda: self.encode(signal, measurement, weights=weights), density, size
        )
        return self

    def solve(
        self,
        signal: Tensor,
        measurement: Measurement | None = None,
        *,
        tol: float = 1e-4,
        max_iterations: int = 5000,
        state: ADMMState | None = None,
        balance: bool = True,
        weights: Weights = None,
    ) -> Solution:
        """Iterate until each sample is at its minimiser. No graph is built.

        A sample has converged once its relative residuals are at most ``tol``, and its objective
        is proven to be near the optimum: within 0.1% at the default. ``state`` resumes from an
        earlier result, and ``balance=False`` takes the network's own steps at one ρ. With untied
        dictionaries, thresholds or μ, the problem is that of the last iteration. A ``Context`` is
        left out of it.
        """
        solution = solve_network(
            self, signal, measurement, tol, max_iterations, state, balance, weights=weights
        )
        warn_if_problem_differs(self)
        if not solution.converged.all():
            warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
        return solution

    def config(self) -> dict[str, Any]:
        """The arguments that rebuild this network; ``state_dict`` holds the exact values."""
        last = self.last_stage
        updates = [update if type(update) is ZUpdate else None for update in last.z_updates]
        scheduled = last.relaxation is not self._stages[0].relaxation
        relaxations = [stage.relaxation().item() for stage in self._stages]
        return {
            "dictionaries": list(self.dictionaries),
            "iterations": self.iterations,
            "threshold": [
                0.0 if own is None else groups_of(own).pooled(own.threshold()).tolist()
                for own in updates
            ],
            "mu": last.mu().tolist(),
            "rho": last.rho().item() if self._rho_is_given else None,
            "relaxation": relaxations if scheduled else relaxations[0],
            "shrinkage": [u.shrinkage if type(u) is ZUpdate else u for u in last.z_updates],
            "learn": list(self.learn),
            "untied": list(self.untied),
            "gradient": self.gradient,
            "scaling": last.x_updates[0].scaling,
            # Left out at their defaults, so that the first release opens such a file.
            **({} if self.start == "zero" else {"start": self.start}),
            **({} if last.smooth is None else {"smooth": last.smooth().item()}),
        }

    @property
    def _stages(self) -> Sequence[ADMMIteration]:
        return cast("Sequence[ADMMIteration]", self.stages)

    def unrolled_state(
        self,
        signal: Tensor,
        measurement: Measurement | None,
        weights: Weights = None,
        steer: Steer | None = None,
    ) -> ADMMState:
        """The whole iterate after the fixed iterations."""
        return self._unroll(signal, measurement, weights, deepest_only=False, steer=steer)

    def deepest_code(
        self, signal: Tensor, measurement: Measurement | None, weights: Weights = None
    ) -> Tensor:
        """z_L as ``encode`` gives it, without the updates that come too late to reach it."""
        return self._unroll(signal, measurement, weights, deepest_only=True).codes[-1]

    def _unroll(
        self,
        signal: Tensor,
        measurement: Measurement | None,
        weights: Weights,
        deepest_only: bool,
        steer: Steer | None = None,
    ) -> ADMMState:
        observation = observe(signal, measurement, self.dictionaries[0].atoms())
        state = initial_state(self.dictionaries, observation, self._stages[0].rho())
        observation = with_weights(observation, weights, self.last_stage, state)
        from_zero = one_of("start", self.start, STARTS) == "zero"
        state = state if from_zero else fed_forward(self._stages[0], state, observation)
        if self.gradient != "unrolled":  # the others need a state of one form throughout
            state = self._stages[0].with_memory(state)
        forward_mode = not torch.compiler.is_compiling() and under_forward_mode()
        run = GRADIENTS[self.gradient] if torch.is_grad_enabled() or forward_mode else unrolled
        arguments = self._stages, self.untied, state, observation, self.iterations
        if steer is not None:
            if run is not unrolled:
                raise ValueError(f"a steered network needs gradient 'unrolled': {self.gradient!r}")
            return steered(*arguments, steer=steer, from_zero=from_zero)
        if run is unrolled:
            return unrolled(*arguments, from_zero=from_zero, deepest_only=deepest_only)
        return run(*arguments)
