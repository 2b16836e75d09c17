"""Any penalty, data term and smooth part: as a network's arguments, and written out for CVXPY."""

from dataclasses import dataclass
from functools import reduce

import cvxpy as cp
import numpy as np
import torch

import deepadmm as da
from deepadmm import measurements as M
from tests import reference
from tests.problems import uneven

BATCH = 2
# Name: (size of a group, joint, l1, l2, non-negative).
PENALTIES = {
    "soft": (1, False, 0, 0, False),
    "relu": (1, False, 0, 0, True),
    "elastic": (1, False, 0, 0.4, False),
    "positive elastic": (1, False, 0, 0.02, True),
    "group": (2, False, 0, 0, False),
    "sparse group": (2, False, 0.03, 0.1, True),
    "joint": (1, True, 0, 0, False),
    "sparse joint": (1, True, 0.03, 0, False),
}
TERMS = ["exact", "l2", "l1", "poisson", "ball"]
KINDS = {
    "filters": lambda c: [da.ConvDictionary(1, 4, (3, 2), complex=c)],
    "strided": lambda c: [da.ConvDictionary(1, 6, (3, 4), stride=2, complex=c)],
    "few strided": lambda c: [da.ConvDictionary(1, 2, (2, 2), stride=2, complex=c)],
    "dense": lambda c: [da.DenseDictionary(24, 30, complex=c)],
    "tall": lambda c: [da.DenseDictionary(24, 8, complex=c)],
    "two": lambda c: [
        da.ConvDictionary(1, 6, (3, 3), stride=2, complex=c),
        da.DenseDictionary(36, 10, complex=c),
    ],
}
SHAPE = (1, 4, 6)


def _positive(*shape):
    values = 0.1 + torch.rand(shape, dtype=torch.float64)
    return values / values.sum((-2, -1), keepdim=True)


MEASUREMENTS = {
    "identity": lambda **term: M.Identity(**term),
    "mask": lambda **term: M.Mask(torch.rand(BATCH, *SHAPE) < 0.7, **term),
    "matrix": lambda **term: M.Matrix(40 * _positive(15, 24) ** 1.5, signal_shape=SHAPE, **term),
    "blur": lambda **term: M.Blur(_positive(BATCH, 1, 2, 3) + torch.eye(2, 3), **term),
    "valid": lambda **term: M.Blur(_positive(2, 3) + torch.eye(2, 3), border="valid", **term),
    "downsample": lambda **term: M.Downsample(2, _positive(3, 4), **term),
    "fourier": lambda **term: M.Fourier(torch.rand(4, 6) < 0.4, centred=True, **term),
    "coils": lambda **term: M.Fourier(
        torch.rand(4, 6) < 0.25, coils=torch.randn(2, 4, 6, dtype=torch.cdouble), **term
    ),
}


def shrinkage(name):
    size, joint, l1, l2, nonnegative = PENALTIES[name]
    if name in ("soft", "relu"):
        return name
    if joint:
        return da.penalties.Joint(l1=l1, l2=l2, nonnegative=nonnegative)
    if size > 1:
        return da.penalties.Group(size, l1=l1, l2=l2, nonnegative=nonnegative)
    return da.penalties.ElasticNet(l2, nonnegative=nonnegative)


@dataclass
class Variant:
    kind: str = "filters"
    penalty: str = "soft"
    weighted: bool = False
    smooth: float | None = None
    measurement: str | None = None
    term: str = "exact"
    complex: bool = False
    seed: int = 0

    @classmethod
    def random(cls, seed):
        random = np.random.default_rng(seed)
        variant = cls(
            kind=str(random.choice(list(KINDS))),
            penalty=str(random.choice(list(PENALTIES))),
            weighted=bool(random.random() < 0.5),
            smooth=[None, 0.7, 8.0][random.integers(3)],
            measurement=[None, *MEASUREMENTS][random.integers(len(MEASUREMENTS) + 1)],
            term=str(random.choice(TERMS)),
            seed=seed,
        )
        if variant.term == "poisson" and variant.measurement in ("fourier", "coils"):
            variant.term = "l1"
        can_be_complex = variant.term != "poisson" and not PENALTIES[variant.penalty][-1]
        variant.complex = can_be_complex and bool(random.random() < 0.25)
        return variant

    def __str__(self):
        return "-".join(str(value).replace(" ", "_") for value in vars(self).values())

    def build(self, **arguments):
        """The float64 network, and the arguments of a call. Its atoms have unequal norms."""
        torch.manual_seed(self.seed)
        layers = [uneven(each) for each in KINDS[self.kind](self.complex)]
        size = PENALTIES[self.penalty][0]
        thresholds = [
            (level * (0.5 + torch.rand(len(each.atoms()) // size))).repeat_interleave(size)
            for level, each in zip((0.15, 0.05), layers, strict=False)
        ]
        net = da.ADMMNet(
            layers,
            threshold=thresholds,
            mu=[1.3, 0.6][: len(layers)],
            shrinkage=shrinkage(self.penalty),
            smooth=self.smooth,
            **arguments,
        )
        signal = torch.randn(BATCH, *SHAPE, dtype=layers[0].atoms().dtype) + 0.5
        return net, self._observed(signal), {"weights": self._weights(layers)}

    def _observed(self, signal):
        if self.measurement is None:
            return signal, None
        amounts = torch.tensor([0.8, 2.5], dtype=torch.float64)
        term = {"weight": amounts, "loss": self.term}
        term = {"exact": {}, "ball": {"radius": amounts / 4}}.get(self.term, term)
        measurement = MEASUREMENTS[self.measurement](**term)
        if self.term == "poisson":
            return torch.poisson(measurement(signal.square()).relu()), measurement
        return measurement(signal), measurement

    def _weights(self, layers):
        if not self.weighted:
            return None
        size, joint = PENALTIES[self.penalty][:2]
        weights, shape = [], SHAPE
        for layer in layers:
            shape = layer.code_shape(shape)
            values = torch.rand(1 if joint else BATCH, shape[0] // size, *shape[1:]).double()
            weights.append((0.2 + 2 * values).repeat_interleave(size, 1))
        return weights


# A few that between them have everything.
MIXED = [
    Variant("filters", "elastic", True, 2.0),
    Variant("strided", "group", False, 2.0, "valid", "poisson"),
    Variant("few strided", "soft", False, 2.0, "downsample", "ball"),
    Variant("dense", "sparse joint", True, 2.0, "mask", "l1"),
    Variant("tall", "relu", False, 2.0, "blur", "l2"),
    Variant("two", "sparse group", True, 2.0, "identity", "poisson"),
    Variant("strided", "joint", False, 2.0, "coils", "l1", complex=True),
    Variant("filters", "soft", False, 2.0, "fourier", "ball"),
]


class Program:
    """The whole batch's objective, from dense matrices."""

    def __init__(self, variant, net, observed, weights):
        (data, measurement), self.constraints = observed, []
        layers = reference.dense_layers(net.dictionaries, SHAPE)
        variable = lambda rows: cp.Variable((rows, BATCH), complex=variant.complex)  # noqa: E731
        data, mu = data.flatten(1).T.numpy(), net.last_stage.mu().tolist()
        self.signal = data if measurement is None else variable(np.prod(SHAPE))
        self.smooth = variable(np.prod(SHAPE)) if variant.smooth else 0
        self.codes = [variable(matrix.shape[1]) for matrix, _ in layers]
        self.cost = 0 if measurement is None else self._data_term(variant, measurement, data)
        if variant.smooth:
            self.cost += mu[0] * variant.smooth / 2 * cp.sum_squares(gradient() @ self.smooth)
        below = self.signal - self.smooth
        for k, ((matrix, _), code) in enumerate(zip(layers, self.codes, strict=True)):
            b = net.last_stage.z_updates[k].threshold().detach().numpy()
            bounds = np.repeat(b, matrix.shape[1] // len(b))[:, None] * np.ones((1, BATCH))
            bounds = bounds * (1 if weights is None else weights[k].flatten(1).T.numpy())
            self.cost += mu[k] / 2 * cp.sum_squares(below - matrix @ code)
            self.cost += self._penalty(variant.penalty, code, bounds, len(b))
            below = code

    def minimum(self):
        problem = cp.Problem(cp.Minimize(self.cost), self.constraints)
        tight = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
        return problem.solve(solver=cp.CLARABEL, **tight)

    def cost_at(self, result):
        pairs = [(self.signal, result.signal), (self.smooth, result.smooth)]
        for variable, values in [*pairs, *zip(self.codes, result.codes, strict=True)]:
            if isinstance(variable, cp.Variable):
                variable.value = values.flatten(1).T.numpy()
        return float(self.cost.value)

    def _penalty(self, name, code, bounds, atoms):
        size, joint, l1, l2, nonnegative = PENALTIES[name]
        self.constraints += [code >= 0] if nonnegative else []
        cost = l1 * cp.sum(cp.abs(code)) + l2 / 2 * cp.sum_squares(code) if l1 or l2 else 0
        if joint:
            return cost + bounds[:, 0] @ cp.norm(code, 2, axis=1)
        if size == 1:
            return cost + cp.sum(cp.multiply(bounds, cp.abs(code)))
        members = np.arange(code.shape[0]).reshape(atoms // size, size, -1).swapaxes(0, 1)
        members = members.reshape(size, -1)
        for n in range(BATCH):
            groups = cp.vstack([code[rows, n] for rows in members])
            cost += bounds[members[0], n] @ cp.norm(groups, 2, axis=0)
        return cost

    def _data_term(self, variant, measurement, data):
        dtype = torch.cdouble if variant.complex else torch.float64
        basis = torch.eye(np.prod(SHAPE), dtype=dtype).unflatten(1, SHAPE)
        columns = [measurement(unit.repeat(BATCH, 1, 1, 1)).flatten(1) for unit in basis]
        cost = 0
        for n, matrix in enumerate(torch.stack(columns, 2).numpy()):
            seen = np.abs(matrix).sum(1) > 0
            y, s = matrix[seen] @ self.signal[:, n], data[seen, n]
            if variant.term == "exact":
                self.constraints.append(y == s)
            elif variant.term == "ball":
                self.constraints.append(cp.norm(y - s, 2) <= float(measurement.data_radius[n]))
            else:
                self.constraints += [y >= 0] if variant.term == "poisson" else []
                cost += float(measurement.weight[n]) * _loss(variant.term, y, s)
        return cost


def _loss(name, y, s):
    if name == "poisson":
        return cp.sum(y) - s[s > 0] @ cp.log(y[s > 0])
    return cp.sum_squares(y - s) / 2 if name == "l2" else cp.sum(cp.abs(y - s))


def gradient(shape=SHAPE):
    """Circular forward differences along each axis after the channels, stacked."""
    eyes = [np.eye(n) for n in shape]
    return np.vstack(
        [
            reduce(np.kron, [*eyes[:k], np.roll(eyes[k], 1, 1) - eyes[k], *eyes[k + 1 :]])
            for k in range(min(1, len(shape) - 1), len(shape))
        ]
    )
