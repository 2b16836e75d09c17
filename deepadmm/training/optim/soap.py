"""SOAP (Vyas et al., 2024): Adam in the eigenbases of each weight's two gradient covariances."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from deepadmm.training.optim.equivariance import Orbits

# A longer side is not rotated, because its eigenbasis would take more time than it saves.
_MAX_SIDE = 1024
_MAX_STEP = 3.0
# Each pair is (first step, interval). The bases are renewed less often as they converge.
_RENEWALS = ((2000, 40), (10, 10), (0, 1))


class Soap(torch.optim.Optimizer):
    """Each gradient is reshaped to a matrix G, its first axis by the rest. Vectors get plain Adam.

    Let Q and P be the eigenvectors of the running means of ``GGᵀ`` and ``GᵀG``. Adam runs on
    ``QᵀGP``, and its step is rotated back. Weight decay is AdamW's. For a weight with ``orbits``,
    the step is computed on its free rows.

    Weights of one shape are updated together, and so are all vectors. The only state on the host
    is ``steps_taken``, which decides when the bases are renewed. A step that renews no basis can
    be compiled or captured in a CUDA graph, if each group's learning rate is a tensor.
    """

    def __init__(
        self,
        groups: Iterable[dict[str, Any]],
        *,
        betas: tuple[float, float] = (0.9, 0.98),
        weight_decay: float = 0.0,
        orbits: Mapping[nn.Parameter, Orbits] | None = None,
    ) -> None:
        self._orbits = orbits or {}
        self._buckets: list[_Bucket] = []
        self.steps_taken, self._plain_step = 0, _update_without_renewal
        super().__init__(groups, {"lr": 0.01, "betas": betas, "weight_decay": weight_decay})

    @property
    def renews_bases(self) -> bool:
        """True if the next step factorises matrices."""
        step = self.steps_taken + 1
        return step % next(interval for start, interval in _RENEWALS if step >= start) == 0

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        device = next(p for group in self.param_groups for p in group["params"]).device
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            buckets = self._buckets_with_gradients()
            if self.renews_bases or any(bucket.lacks_bases for bucket in buckets):
                for bucket in buckets:
                    is_first = bucket.lacks_bases
                    bucket.update(renew=self.renews_bases or is_first)
                    if is_first:
                        bucket.share_state(self.state)
            else:
                self._plain_step(buckets)
        self.steps_taken += 1
        return loss

    def compile(self) -> None:
        """Compile the steps that renew no basis."""
        self._plain_step = torch.compile(_update_without_renewal, fullgraph=True, dynamic=False)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._buckets = []
        self.steps_taken = max((int(own["step"]) for own in self.state.values() if own), default=0)

    def _buckets_with_gradients(self) -> list["_Bucket"]:
        """Return the buckets to update. Weights without a gradient are split off, and skip it."""
        kept: list[_Bucket] = []
        for bucket in self._buckets:
            parts: dict[bool, list[nn.Parameter]] = defaultdict(list)
            for weight in bucket.weights:
                parts[weight.grad is None].append(weight)
            is_whole = len(parts) == 1
            kept += (
                [bucket] if is_whole else [self._bucket(bucket.group, p) for p in parts.values()]
            )
        placed = {id(weight) for bucket in kept for weight in bucket.weights}
        for group in self.param_groups:
            alike: dict[Hashable, list[nn.Parameter]] = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None and id(weight) not in placed:
                    alike[self._kind(weight)].append(weight)
            kept += [self._bucket(group, weights) for weights in alike.values()]
        self._buckets = kept
        return [bucket for bucket in kept if bucket.weights[0].grad is not None]

    def _kind(self, weight: nn.Parameter) -> Hashable:
        shape, step = weight.shape if weight.ndim > 1 else (), self.state[weight].get("step", 0)
        return shape, int(step), weight.dtype, weight in self._orbits

    def _bucket(self, group: dict[str, Any], weights: list[nn.Parameter]) -> "_Bucket":
        orbits = [self._orbits[weight] for weight in weights if weight in self._orbits]
        bucket = _Bucket(group, weights, orbits, [self.state[weight] for weight in weights])
        bucket.share_state(self.state)
        return bucket


class _Bucket:
    """Weights at the same step count: matrices as (count, rows, columns), or joined vectors."""

    def __init__(
        self,
        group: dict[str, Any],
        weights: list[nn.Parameter],
        orbits: list[Orbits],
        saved: list[dict[str, Any]],
    ) -> None:
        self.group, self.weights = group, weights
        like = weights[0].detach()
        self.orbits = Orbits.joined(orbits, like.device) if orbits else None
        self.shapes = [each.free_shape for each in orbits] or [weight.shape for weight in weights]
        self.is_matrix, first = like.ndim > 1, self.shapes[0]
        sides = (first[0], first[1:].numel()) if self.is_matrix else ()
        self.shape = (len(weights), *sides) if sides else (sum(s.numel() for s in self.shapes),)
        self.axes = [axis for axis, side in enumerate(sides) if 1 < side <= _MAX_SIDE]
        self.step = like.new_zeros(()).add_(saved[0].get("step", 0))
        if saved[0]:
            join = torch.stack if self.is_matrix else _flat
            self.state = {k: join([own[k] for own in saved]) for k in saved[0] if k != "step"}
        else:
            self.state = {name: like.new_zeros(self.shape) for name in ("mean", "square")}
            for axis in self.axes:
                self.state[f"covariance_{axis}"] = like.new_zeros(len(weights), *[sides[axis]] * 2)

    @property
    def lacks_bases(self) -> bool:
        return any(f"basis_{axis}" not in self.state for axis in self.axes)

    def share_state(self, states: Mapping[Any, dict[str, Any]]) -> None:
        """Store each weight's views of the bucket's state in ``states``, for checkpoints."""
        sizes = [shape.numel() for shape in self.shapes]
        for name, values in self.state.items():
            parts = values.unbind() if self.is_matrix else values.split(sizes)
            for weight, part, shape in zip(self.weights, parts, self.shapes, strict=True):
                own = part if self.is_matrix else part.view(shape)
                states[weight].update({name: own, "step": self.step})

    def update(self, *, renew: bool) -> None:
        gradient = _flat([weight.grad for weight in self.weights])
        gradient = gradient if self.orbits is None else self.orbits.gather(gradient)
        move = self._direction(gradient.view(self.shape), renew).flatten()
        move = move if self.orbits is None else self.orbits.spread(move)
        values, rate = _flat(self.weights), self.group["lr"]
        if decay := self.group["weight_decay"]:
            values.mul_(1 - rate * decay)
        _assign(self.weights, values.sub_(move.mul_(rate)))

    def _direction(self, matrix: Tensor, renew: bool) -> Tensor:
        state, (first, second), step = self.state, self.group["betas"], self.step.add_(1)
        for axis in self.axes:
            rows = matrix.mT if axis else matrix
            state[f"covariance_{axis}"].baddbmm_(rows, rows.mT, beta=second, alpha=1 - second)
            if renew:
                _renew_basis(state, axis)
        for axis in self.axes:
            matrix = _rotated(matrix, state[f"basis_{axis}"], axis)
        mean = state["mean"].lerp_(matrix, 1 - first)
        square = state["square"].mul_(second).addcmul_(matrix, matrix, value=1 - second)
        size = (square / (1 - second**step)).sqrt_().add_(1e-12)
        move: Tensor = (mean / size).div_(1 - first**step).clamp_(-_MAX_STEP, _MAX_STEP)
        for axis in self.axes:
            move = _rotated(move, state[f"basis_{axis}"].mT, axis)
        return move


def _update_without_renewal(buckets: Sequence[_Bucket]) -> None:
    for bucket in buckets:
        bucket.update(renew=False)


def _renew_basis(state: dict[str, Tensor], axis: int) -> None:
    """Take one step of orthogonal iteration, and reorder Adam's second moments to match.

    The state changes in place, because a CUDA graph holds its addresses.
    """
    covariance, old = state[f"covariance_{axis}"], state.get(f"basis_{axis}")
    # Normalise, and add a multiple of I so that a zero gradient leaves the basis unchanged.
    trace = covariance.diagonal(0, 1, 2).sum(1).clamp_min(torch.finfo(covariance.dtype).tiny)
    covariance = covariance / trace[:, None, None]
    covariance.diagonal(0, 1, 2).add_(1e-8)
    if old is None:
        # FiniteCheck reports a gradient that is not finite, so eigh must not raise first.
        vectors = torch.linalg.eigh(covariance.double().nan_to_num(0, 0, 0))[1]
        state[f"basis_{axis}"] = vectors.flip(2).to(covariance).contiguous()
        return
    image = covariance @ old
    order = (image * old).sum(1).argsort(descending=True)
    new = torch.linalg.qr(image.take_along_dim(order[:, None], 2))[0]
    state["square"].copy_(state["square"].take_along_dim(order.unsqueeze(2 - axis), 1 + axis))
    state["mean"].copy_(_rotated(_rotated(state["mean"], old.mT, axis), new, axis))
    old.copy_(new)


def _rotated(matrices: Tensor, bases: Tensor, axis: int) -> Tensor:
    """Return the coordinates in ``bases``, along the matrices' ``axis``."""
    return matrices @ bases if axis else bases.mT @ matrices


def _flat(tensors: Iterable[Any]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def _assign(weights: Sequence[Tensor], flat: Tensor) -> None:
    """Copy ``flat`` back into the weights, with a single operator where possible."""
    sizes = [weight.numel() for weight in weights]
    if not torch.compiler.is_compiling() and all(weight.is_contiguous() for weight in weights):
        torch.split_with_sizes_copy(flat, sizes, out=[weight.view(-1) for weight in weights])
        return
    for weight, part in zip(weights, flat.split(sizes), strict=True):
        weight.copy_(part.view_as(weight))
