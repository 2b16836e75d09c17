"""The unrolled network."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from deepadmm.backends.base import Carry, ForwardPass
from deepadmm.backends.select import select
from deepadmm.dictionaries import Dictionary
from deepadmm.dictionaries.smooth import with_smooth_part
from deepadmm.layers import ADMMIteration, ADMMState, LearnedSignalUpdate, ZUpdate
from deepadmm.layers.learned_update import FunctionUpdate, Steer
from deepadmm.layers.state import Weights
from deepadmm.layers.z_update import penalty_of
from deepadmm.measurements import Measurement
from deepadmm.network.calibration import calibrate
from deepadmm.network.exact.problem import warn_if_problem_differs
from deepadmm.network.exact.solving import Options, Solution, solve
from deepadmm.network.gradients import GRADIENTS, unrolled
from deepadmm.network.gradients.implicit import require_one_stage
from deepadmm.network.stages import build_stages, parameter_names
from deepadmm.network.start import STARTS, fed_forward, initial_state, observe, with_weights
from deepadmm.network.tying import HoldsStages, Stages
from deepadmm.solver import ConvergenceWarning
from deepadmm.utils.checks import one_of, positive_integer
from deepadmm.utils.func_transforms import under_forward_mode


class ADMMNet(HoldsStages):
    """ADMM iterations for ``min Σ_ℓ μ_ℓ/2 ‖z_{ℓ−1} − D_ℓ z_ℓ‖² + ‖b_ℓ ⊙ z_ℓ‖₁`` with ``W z₀ = s``.

    Args:
        dictionaries: D_1 to D_L, starting next to the signal. They set the dtype and the device.
        iterations: The number of iterations that ``forward`` and ``encode`` run.
        threshold: b, as one value or one per layer. Each value is a number, or has one per atom.
        mu: The layer weight μ, as one value or one per layer.
        rho: The penalty parameter ρ. If it is None, ``forward`` chooses it from the first
            dictionary, and ``solve`` chooses it for each sample.
        relaxation: α in (0, 2), as one value or one per iteration.
        shrinkage: The penalty, as one value or one per layer. It is "soft", "relu", "firm", a
            ``penalties.Penalty``, or a z-update module of your own.
        learn: Any of "dictionary", "threshold", "rho", "relaxation", "mu", "dual_gain" and
            "smooth". The parameters of a penalty or of your own z-update count as "threshold".
            An empty list gives classical ADMM.
        untied: The names from that list that have their own value in each iteration.
        gradient: "unrolled", "checkpoint" or "implicit".
        scaling: If True, iterate on atoms of unit norm. This does not change the minimiser.
        start: "zero" starts the fixed iterations from zero codes. "forward" starts them from one
            feed-forward pass, which reaches every layer at once.
        smooth: γ. The first term becomes ``μ₁/2 (‖z₀ − D₁z₁ − c‖² + γ‖∇c‖²)``. The free smooth part
            c then explains the brightness, and the atoms explain only the detail.

    ``forward``, ``encode`` and ``solve`` take ``weights``, which multiply b and broadcast to the
    code. Give one tensor, or a list with a tensor or None for each layer.
    ``stages`` holds one ``ADMMIteration`` for each iteration, or just one if they are identical.
    """

    start = "zero"  # for the pickles of version 0.1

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
        if not isinstance(self.stages, Stages):  # pickled by version 0.1
            self.stages = Stages(self.stages)

    @property
    def iterations(self) -> int:
        """The number of iterations that ``forward`` runs. It can be set if they are identical."""
        return self._iterations

    @iterations.setter
    def iterations(self, count: int) -> None:
        if len(self.stages) > 1 and count != len(self.stages):
            raise ValueError(f"iterations is fixed at {len(self.stages)}: each has its own values")
        self._iterations = positive_integer("iterations", count)

    @property
    def dictionaries(self) -> tuple[Dictionary, ...]:
        """D_1 to D_L. If they are untied, these are the last iteration's."""
        return self.last_stage.dictionaries

    @property
    def last_stage(self) -> ADMMIteration:
        """The iteration whose problem ``solve`` minimises."""
        return self._stages[-1]

    @property
    def chooses_rho(self) -> bool:
        # solve starts from the network's own ρ only if that was given and is fixed.
        return not self._rho_is_given or "rho" in self.learn

    def forward(
        self,
        signal: Tensor,
        measurement: Measurement | None = None,
        *,
        weights: Weights = None,
        steer: Steer | None = None,
        signal_update: LearnedSignalUpdate | None = None,
        signal_state: Any = None,
    ) -> Tensor:
        """Return the restored signal: z₀ under a measurement, and otherwise ``D_1 z_1 + c``.

        A ``signal_update`` replaces the measurement, and its last signal is the result. Its first
        call receives ``signal_state``. ``steer(k, D_1 z_1 + c)`` does the same job as a plain
        function, which returns the next signal, and None or a factor for the codes and duals.
        """
        if steer is not None and signal_update is not None:
            raise ValueError("give steer or signal_update, and not both")
        update = signal_update if steer is None else FunctionUpdate(steer)
        state = self._unroll(signal, measurement, weights, update, signal_state).state
        if measurement is not None or update is not None:
            return state.signal
        fit, gamma = self.decode(state.codes).reshape(state.signal.shape), self.last_stage.gamma()
        return with_smooth_part(fit, state.signal, gamma)

    def encode(
        self, signal: Tensor, measurement: Measurement | None = None, *, weights: Weights = None
    ) -> tuple[Tensor, ...]:
        """Return the codes (z_1, ..., z_L), each (batch, atoms, ...)."""
        return self.unrolled_state(signal, measurement, weights).codes

    def decode(self, codes: Sequence[Tensor]) -> Tensor:
        """Return ``D_1 z_1`` for the codes of ``encode`` or ``solve``, without any smooth part."""
        if isinstance(codes, Tensor) or len(codes) != len(self.dictionaries):
            raise ValueError(f"codes must be a tuple of {len(self.dictionaries)}, one per layer")
        return self.dictionaries[0](codes[0])

    def calibrate(
        self,
        signal: Tensor,
        measurement: Measurement | None = None,
        *,
        density: float | Sequence[float | None] = 0.1,
        weights: Weights = None,
    ) -> Self:
        """Set each layer's thresholds so that ``encode(signal)`` has this fraction of nonzeros.

        ``density`` is one value or one per layer, where None leaves a layer alone. A layer's
        thresholds are scaled together, which keeps their ratios over atoms and iterations.
        """
        data = observe(signal, measurement, self.dictionaries[0].atoms()).data
        size = float(data.detach().abs().mean())
        encode = partial(self.encode, signal, measurement, weights=weights)
        calibrate(self._stages, encode, density, size)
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
        is proven to be near the optimum. At the default ``tol``, that means within 0.1%.

        ``state`` resumes from an earlier result. ``balance=False`` takes the network's own steps
        at one ρ. If the dictionaries, thresholds or μ are untied, the problem is that of the last
        iteration. A ``Context`` is replaced by the ℓ1 norm.
        """
        stage, options = self.last_stage, Options(tol, max_iterations, balance, self.chooses_rho)
        solution = solve(stage, signal, measurement, options, resume=state, weights=weights)
        warn_if_problem_differs(self.stages, self.untied)
        if not solution.converged.all():
            warnings.warn(solution.message, ConvergenceWarning, stacklevel=2)
        return solution

    def config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this network. ``state_dict`` holds the exact values."""
        last = self.last_stage
        updates = [update if type(update) is ZUpdate else None for update in last.z_updates]
        scheduled = last.relaxation is not self._stages[0].relaxation
        relaxations = [stage.relaxation().item() for stage in self._stages]
        return {
            "dictionaries": list(self.dictionaries),
            "iterations": self.iterations,
            "threshold": [
                0.0 if own is None else penalty_of(own).groups.pooled(own.threshold()).tolist()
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
            # These are left out at their defaults, so that every earlier version opens the file.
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
        """Return the whole iterate after the fixed iterations."""
        update = None if steer is None else FunctionUpdate(steer)
        return self._unroll(signal, measurement, weights, update).state

    def run_with(
        self, update: LearnedSignalUpdate, signal: Tensor, state: Any = None
    ) -> tuple[ADMMState, Any]:
        """Run with a learned z₀-update. Return the last iterate, and the update's last state."""
        return self._unroll(signal, None, None, update, state)

    def deepest_code(
        self, signal: Tensor, measurement: Measurement | None, weights: Weights = None
    ) -> Tensor:
        """Return ``encode``'s z_L, and skip the updates that come too late to affect it."""
        return self._unroll(signal, measurement, weights, deepest_only=True).state.codes[-1]

    def _unroll(
        self,
        signal: Tensor,
        measurement: Measurement | None,
        weights: Weights,
        update: LearnedSignalUpdate | None = None,
        signal_state: Any = None,
        deepest_only: bool = False,
    ) -> Carry:
        if update is not None and not isinstance(update, LearnedSignalUpdate):
            kind = type(update).__name__
            raise ValueError(f"signal_update must be a layers.LearnedSignalUpdate, got {kind}")
        if update is not None and measurement is not None:
            raise ValueError("steer or signal_update takes the place of a measurement: give one")
        observation = observe(signal, measurement, self.dictionaries[0].atoms())
        state = initial_state(self.dictionaries, observation, self._stages[0].rho())
        observation = with_weights(observation, weights, self.last_stage, state)
        from_zero = one_of("start", self.start, STARTS) == "zero"
        state = state if from_zero else fed_forward(self._stages[0], state, observation)
        task = ForwardPass(
            self._stages,
            self.untied,
            state,
            observation,
            self.iterations,
            update,
            from_zero=from_zero,
            deepest_only=deepest_only,
        )
        needs_gradients = task.needs_gradients()
        forward_mode = not torch.compiler.is_compiling() and under_forward_mode()
        run = GRADIENTS[self.gradient] if needs_gradients or forward_mode else unrolled
        with torch.set_grad_enabled(needs_gradients):
            return run(select(task), task, Carry(state, signal_state))
