"""The unrolled ADMM network."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from deepadmm.backends.base import Carry, ForwardPass, Needs, SmallBatchRunner
from deepadmm.backends.select import select, small_batch_runner
from deepadmm.dictionaries import Dictionary
from deepadmm.layers import ADMMIteration, ADMMState
from deepadmm.layers.state import Weights
from deepadmm.measurements import Measurement
from deepadmm.network.exact.problem import warn_if_problem_differs
from deepadmm.network.exact.solving import Options, Solution, solve
from deepadmm.network.frozen import kept_for
from deepadmm.network.gradients import GRADIENTS, unrolled
from deepadmm.network.gradients.implicit import require_one_stage
from deepadmm.network.stages import build_stages, checked_dictionaries, parameter_names
from deepadmm.network.start import STARTS, fed_forward
from deepadmm.network.tying import Stages
from deepadmm.network.unrolled import Call, UnrolledNetwork
from deepadmm.solver import ConvergenceWarning
from deepadmm.utils.checks import one_of, positive_integer
from deepadmm.utils.func_transforms import under_forward_mode
from deepadmm.utils.hooks import is_hooked, runs


class ADMMNet(UnrolledNetwork):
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
        layers = checked_dictionaries(dictionaries)
        self.learn = parameter_names("learn", learn, ADMMIteration.parts)
        self.untied = parameter_names("untied", untied, ADMMIteration.parts)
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
    def last_stage(self) -> ADMMIteration:
        """The iteration whose problem ``solve`` minimises."""
        return cast(ADMMIteration, self._last_stage())

    @property
    def chooses_rho(self) -> bool:
        # solve starts from the network's own ρ only if that was given and is fixed.
        return not self._rho_is_given or "rho" in self.learn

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

    def extra_repr(self) -> str:
        options = [f"gradient={self.gradient!r}"] * (self.gradient != "unrolled")
        return ", ".join(options + ["scaling=False"] * (not self.last_stage.x_updates[0].scaling))

    def config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this network. ``state_dict`` holds the exact values."""
        last = self.last_stage
        relaxations = [stage.relaxation().item() for stage in self._stages]
        return super().config() | {
            "rho": last.rho().item() if self._rho_is_given else None,
            "relaxation": relaxations if self._is_scheduled() else relaxations[0],
            "gradient": self.gradient,
            "scaling": last.x_updates[0].scaling,
        }

    @property
    def _stages(self) -> Sequence[ADMMIteration]:
        return cast("Sequence[ADMMIteration]", self.stages)

    def _is_scheduled(self) -> bool:
        return self._stages[-1].relaxation is not self._stages[0].relaxation

    def untied_parts(self) -> tuple[str, ...]:
        return (*self.untied, "relaxation") if self._is_scheduled() else self.untied

    def _initial_rho(self) -> Tensor:
        return cast(Tensor, self._stages[0].rho())

    def run_all(self, call: Call, needs: Needs) -> Carry:
        task = self._forward_pass(call, needs)
        needs_gradients = task.needs_gradients()
        forward_mode = not torch.compiler.is_compiling() and under_forward_mode()
        run = GRADIENTS[self.gradient] if needs_gradients or forward_mode else unrolled
        with torch.set_grad_enabled(needs_gradients):
            return run(select(task), task, Carry(task.start, call.start.signal_state))

    def run_each(self, call: Call) -> Iterator[Carry]:
        task = self._forward_pass(call, "state")
        carry, needs_gradients = Carry(task.start, call.start.signal_state), task.needs_gradients()
        for index in range(self.iterations):
            with torch.set_grad_enabled(needs_gradients):
                # A kernel gains nothing if the codes are unpacked at every iteration.
                backend = select(task, kernels=False, midway=True)
                carry, task.from_zero = backend.unroll(task, carry, range(index, index + 1)), False
            yield carry

    def _small_batch_runner(self, example: Tensor) -> SmallBatchRunner | None:
        if is_hooked(self) or not runs(self, ADMMNet.forward, ADMMNet.encode, ADMMNet.decode):
            return None
        return small_batch_runner(
            self._forward_pass(self._checked_call(example, None, None), "state")
        )

    def _forward_pass(self, call: Call, needs: Needs) -> ForwardPass:
        state, from_zero = call.start.state, one_of("start", self.start, STARTS) == "zero"
        return ForwardPass(
            self._stages,
            self.untied,
            state if from_zero else fed_forward(self._stages[0], state, call.observation),
            call.observation,
            self.iterations,
            call.update,
            from_zero=from_zero,
            needs=needs,
            kept=kept_for(self, state.signal),
        )
