"""The network for wide dense dictionaries with at most k nonzeros in each code."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NoReturn, cast

import torch
from torch import Tensor, nn

from deepadmm.backends.base import Carry, Needs
from deepadmm.backends.cache import Kept
from deepadmm.backends.select import select
from deepadmm.backends.top_k import TopKTask
from deepadmm.dictionaries import DenseDictionary, Dictionary
from deepadmm.layers import ADMMIteration, LearnedSignalUpdate, ZUpdate
from deepadmm.layers.learned_update import Steer
from deepadmm.layers.sparse_codes import SparseCodes, synthesise
from deepadmm.layers.state import Weights
from deepadmm.layers.top_k_iteration import TopKFactors, TopKIteration, TopKZUpdate
from deepadmm.measurements import Measurement
from deepadmm.network.admm_net import ADMMNet
from deepadmm.network.frozen import FrozenNetwork, kept_for
from deepadmm.network.stages import checked_dictionaries, parameter_names
from deepadmm.network.start import checked_weights, observe
from deepadmm.network.tying import Stages
from deepadmm.network.unrolled import Call
from deepadmm.penalties import TopK
from deepadmm.utils.checks import positive_integer
from deepadmm.utils.func_transforms import runs_eagerly

ITERATIONS = 3
_LEARNABLE = "dictionary", "mean"


class TopKNet(ADMMNet):
    """Iterations for ``min ‖s − mean − Dz‖²``, subject to at most k nonzeros in z.

    An iteration takes a ridge step, keeps its k largest entries with ``penalties.TopK``, and refits
    those by least squares. Gradients flow through the last refit. The problem is not convex, so
    there is no ``solve``.

    Args:
        dictionaries: A list of one real ``DenseDictionary``.
        nonzeros: k, the largest number of nonzeros in a sample's code.
        iterations: The number of iterations. It can be changed at any time.
        threshold: A code is dropped unless its product with its atom's norm exceeds this. It is a
            number, or has one value per atom. ``calibrate`` sets it for an average density.
        nonnegative: Whether the codes must be non-negative.
        centre: Whether the network has a ``mean``, (features,), which starts at zero.
        rho: The ridge parameter. None is the mean eigenvalue of DDᵀ for unit atoms, or at least 1.
        learn: Any of "dictionary" and "mean".
    """

    mean: nn.Parameter | None

    def __init__(
        self,
        dictionaries: Sequence[Dictionary],
        *,
        nonzeros: int = 32,
        iterations: int = ITERATIONS,
        threshold: float | Tensor | Sequence[float] = 0.0,
        nonnegative: bool = True,
        centre: bool = True,
        rho: float | None = None,
        learn: Sequence[str] = _LEARNABLE,
    ) -> None:
        dictionary = _checked_dictionary(dictionaries)
        atoms, learn = dictionary.atoms(), parameter_names("learn", learn, _LEARNABLE)
        if positive_integer("nonzeros", nonzeros) > len(atoms):
            raise ValueError(f"nonzeros is {nonzeros}, but there are only {len(atoms)} atoms")
        super().__init__(
            [dictionary],
            iterations=iterations,
            threshold=threshold,
            rho=typical_rho(*atoms.shape) if rho is None else rho,
            shrinkage=(penalty := TopK(nonzeros, nonnegative=nonnegative)),
            learn=[name for name in learn if name != "mean"],
        )
        parts = cast(ADMMIteration, self.stages[0])
        z_update = TopKZUpdate(penalty, cast(ZUpdate, parts.z_updates[0]).threshold, *atoms.shape)
        self.stages = Stages([TopKIteration(parts.dictionaries[0], z_update, parts.rho)])
        self.learn = learn
        mean = nn.Parameter(atoms.new_zeros(atoms.shape[1]), requires_grad="mean" in learn)
        self.register_parameter("mean", mean if centre else None)

    @property
    def nonzeros(self) -> int:
        """k, the largest number of nonzeros in a sample's code."""
        return self._stage.z_update.shrinkage.k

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
        """Return ``mean + Dz``, with the shape of ``signal``. No dense code is made."""
        _refuse(measurement, steer, signal_update)
        return self.decode(self.encode_sparse(signal, weights=weights)).reshape(signal.shape)

    def encode_sparse(self, signal: Tensor, *, weights: Weights = None) -> SparseCodes:
        """Return the codes of ``encode`` as values and indices, each (batch, nonzeros)."""
        task = self._task(signal, weights)
        if not (torch.is_grad_enabled() and _needs_gradients(task)):
            with torch.no_grad():
                return _for_given_atoms(select(task).top_k(task), task.factors)
        earlier = task._replace(iterations=task.iterations - 1, is_continued=True)
        with torch.no_grad():
            backend = select(earlier)
            codes = backend.top_k(earlier) if earlier.iterations else None
        codes = self._stage(task.signal, codes, task.factors, task.threshold, True)
        return _for_given_atoms(codes, task.factors)

    def decode(self, codes: Sequence[Tensor]) -> Tensor:
        """Return ``mean + Dz``, for the codes of ``encode`` or ``encode_sparse``."""
        if not isinstance(codes, (SparseCodes, Tensor)) and len(codes) == 2:
            raise ValueError("to decode values and indices, pass SparseCodes(values, indices)")
        fit = self._synthesise(codes) if isinstance(codes, SparseCodes) else super().decode(codes)
        return fit if self.mean is None else fit + self.mean

    def solve(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Raise an error, because the problem is not convex."""
        raise ValueError(
            "solve needs a convex penalty, and TopK is not convex. Use encode, with more "
            "iterations if you need a closer fit."
        )

    def freeze(
        self, shape: Sequence[int] | None = None, measurement: Measurement | None = None
    ) -> "FrozenTopKNet":
        """Return an inference-only copy that factorises once. It also has ``encode_sparse``."""
        _refuse(measurement)
        return FrozenTopKNet(self, shape, None)

    def config(self) -> dict[str, Any]:
        z_update = self._stage.z_update
        return {
            "dictionaries": list(self.dictionaries),
            "nonzeros": self.nonzeros,
            "iterations": self.iterations,
            "threshold": [z_update.threshold().tolist()],
            "nonnegative": z_update.shrinkage.nonnegative,
            "centre": self.mean is not None,
            "rho": self._stage.rho().item(),
            "learn": list(self.learn),
        }

    def extra_repr(self) -> str:
        return f"centre={self.mean is not None}"

    def untied_parts(self) -> tuple[str, ...]:
        return ()

    def run_all(self, call: Call, needs: Needs) -> Carry:
        data, _, weights = call.observation
        return self._carry(call, self.encode_sparse(data, weights=weights or None))

    def run_each(self, call: Call) -> Iterator[Carry]:
        data, _, weights = call.observation
        task, codes = self._task(data, weights or None), None
        select("each iteration's codes are needed")
        step = partial(self._stage, task.signal, factors=task.factors, threshold=task.threshold)
        for index in range(self.iterations):
            codes = step(codes, is_last=True)
            yield self._carry(call, _for_given_atoms(codes, task.factors))
            if not index and self.iterations > 1:  # it has fewer candidates if others follow
                codes = step(None, is_last=False)

    @property
    def _stage(self) -> TopKIteration:
        return cast(TopKIteration, self.stages[0])

    def _small_batch_runner(self, example: Tensor) -> None:
        return None

    def _checked_call(
        self,
        signal: Tensor,
        measurement: Measurement | None,
        weights: Weights,
        update: LearnedSignalUpdate | None = None,
        signal_state: Any = None,
    ) -> Call:
        _refuse(measurement, update)
        return super()._checked_call(signal, None, weights)

    def _task(self, signal: Tensor, weights: Weights) -> TopKTask:
        (dictionary,), stage = self.dictionaries, self._stage
        signal = observe(signal, None, dictionary.atoms()).data
        shape = signal.shape[0], *dictionary.code_shape(signal.shape[1:])
        signal, threshold = signal.flatten(1), stage.z_update.threshold()
        if weights is not None:
            code = signal.new_zeros(()).expand(shape)
            (factor,) = checked_weights(weights, stage, [code])
            threshold = threshold if factor is None else threshold * factor
        centred = signal if self.mean is None else signal - self.mean
        stop = self._early_stop
        iterations = self.iterations if stop is None else min(stop.index + 1, self.iterations)
        kept, exact = kept_for(self, signal), not torch.is_autocast_enabled("cpu")
        if kept is None:
            return TopKTask(stage, stage.factorise(), Kept(), centred, threshold, iterations, exact)
        factors = kept.once(self, stage.factorise)
        return TopKTask(stage, factors, kept, centred, threshold, iterations, exact, is_frozen=True)

    def _synthesise(self, codes: SparseCodes) -> Tensor:
        (dictionary,) = self.dictionaries
        atoms = dictionary.atoms()
        if not dictionary.closed_form_holds():
            return cast(Tensor, dictionary(codes.to_dense(len(atoms))))
        kept = kept_for(self, atoms)
        return synthesise(codes, atoms if kept is None else kept.once(dictionary, atoms.contiguous))

    def _carry(self, call: Call, codes: SparseCodes) -> Carry:
        state = call.start.state
        dense = codes.to_dense(state.codes[0].shape[1])
        return Carry(state.with_layers([dense], state.duals, ()))


class FrozenTopKNet(FrozenNetwork):
    """What ``TopKNet.freeze`` returns."""

    @torch.no_grad()
    def encode_sparse(self, signal: Tensor, *, weights: Weights = None) -> SparseCodes:
        """Return the codes as values and indices, each (batch, nonzeros)."""
        return cast(SparseCodes, self.model.encode_sparse(self.checked(signal), weights=weights))


def typical_rho(atoms: int, features: int) -> float:
    """Return the mean eigenvalue of DDᵀ for unit atoms, or at least 1."""
    return max(atoms / features, 1.0)


def _checked_dictionary(dictionaries: Sequence[Dictionary]) -> DenseDictionary:
    first, *deeper = checked_dictionaries(dictionaries)
    if deeper or not isinstance(first, DenseDictionary) or first.complex:
        raise ValueError(
            "a TopKNet needs exactly one real DenseDictionary. For filters, complex atoms or more "
            "layers, give an ADMMNet shrinkage=penalties.TopK(k)."
        )
    return first


def _refuse(*unsupported: object) -> None:
    if any(each is not None for each in unsupported):
        raise ValueError(
            "a TopKNet codes whole signals, and takes no measurement or signal update. For those, "
            "give an ADMMNet shrinkage=penalties.TopK(k)."
        )


def _needs_gradients(task: TopKTask) -> bool:
    return task.signal.requires_grad or task.factors.atoms.requires_grad or not runs_eagerly()


def _for_given_atoms(codes: SparseCodes, factors: TopKFactors) -> SparseCodes:
    """Convert the codes of the unit atoms to those of the dictionary's own."""
    return SparseCodes(codes.values / factors.norms[codes.indices], codes.indices)
