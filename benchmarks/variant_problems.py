"""SPORCO's other sparse coding problems, each stated for both libraries with a shared score."""

import warnings
from abc import ABC, abstractmethod

import numpy as np
import torch
import torch.nn.functional as F
from sporco.admm import cbpdn
from torch import Tensor

import deepadmm as da
from benchmarks.problems import as_sporco_filters, as_sporco_signal, crop, photograph

# A solver's codes, and its smooth part or None.
Answer = tuple[Tensor, Tensor | None]


class Variant(ABC):
    """A problem with 64 filters of 8×8 on a crop of a photograph, high-passed by default."""

    kind: type
    rhos: tuple[float, ...]  # values around SPORCO's best ρ
    threshold = 0.05

    def __init__(self, seed: int, side: int) -> None:
        self.plain = photograph(seed, side=side, threshold=self.threshold)
        self.signals, self.atoms = self.plain.signals, self.plain.atoms

    @abstractmethod
    def network(self) -> dict:
        """Return the arguments of ``ADMMNet``."""

    def measurement(self) -> da.measurements.Measurement | None:
        return None

    @abstractmethod
    def parameters(self) -> tuple[float, ...]:
        """Return SPORCO's arguments after the filters and the signal."""

    @abstractmethod
    def objective(self, residual: Tensor, code: Tensor, smooth: Tensor | None) -> Tensor:
        """Return SPORCO's objective, given ``residual = s − Dz``."""

    def solve(self, **settings: object) -> da.Solution:
        """Build the network and solve, so that timing this call includes the set-up."""
        network = da.ADMMNet([self.plain.dictionary()], learn=[], **self.network())
        with warnings.catch_warnings(action="ignore", category=da.ConvergenceWarning):
            return network.solve(self.signals, self.measurement(), **settings)

    def answer(self, **settings: object) -> Answer:
        result = self.solve(**settings)
        return result.codes[0], result.smooth

    @torch.no_grad()
    def score(self, code: Tensor, smooth: Tensor | None) -> float:
        """Return the objective value. The results of both solvers are scored by this method."""
        residual = self.signals - self.plain.dictionary()(code)
        return float(self.objective(residual.double(), code, smooth))

    def optimum(self) -> float:
        return self.score(*self.answer(tol=2e-5, max_iterations=3000))

    def sporco(self, rho: float | None):
        """Build SPORCO's solver. A fixed ρ switches its statistics off, and None adapts ρ."""
        options = {"Verbose": False, "MaxMainIter": 1, "RelStopTol": 0.0, "RelaxParam": 1.8}
        options |= {"AutoRho": {"Enabled": rho is None}}
        if rho is not None:
            options |= {"rho": rho, "FastSolve": True}
        D, weights = self.sporco_filters()
        S = as_sporco_signal(self.signals.transpose(0, 1), self.atoms)
        settings = self.kind.Options(options | weights)
        solver = self.kind(D, S, *self.parameters(), opt=settings, dimK=0)
        if rho is not None:  # ConvL1L1Grd cannot be constructed with this option
            solver.opt["HighMemSolve"] = True
            solver.setdict()
        return solver

    def sporco_filters(self) -> tuple[np.ndarray, dict]:
        """Return SPORCO's filters, and the options that set their weights."""
        return as_sporco_filters(self.atoms), {}

    def sporco_answer(self, solver) -> Answer:
        maps = solver.getcoef().reshape(*self.signals.shape[2:], len(self.signals), -1)
        return torch.from_numpy(maps).permute(2, 3, 0, 1), None


class ElasticNet(Variant):
    """``½‖Dz − s‖² + λ‖z‖₁ + l2/2 ‖z‖²``."""

    kind, rhos, l2 = cbpdn.ConvElasticNet, (4.0, 2.0, 8.0), 0.1

    def network(self) -> dict:
        return {"threshold": self.threshold, "shrinkage": da.penalties.ElasticNet(l2=self.l2)}

    def parameters(self) -> tuple[float, ...]:
        return self.threshold, self.l2

    def objective(self, residual: Tensor, code: Tensor, smooth: Tensor | None) -> Tensor:
        return _half_square(residual) + self.threshold * _l1(code) + self.l2 * _half_square(code)


class Joint(Variant):
    """``½‖Dz − s‖² + l1‖z‖₁ + b Σ‖z‖₂`` over the three colours, which are deepadmm's batch."""

    kind, rhos, l1 = cbpdn.ConvBPDNJoint, (2.0, 4.0, 1.0), 0.02

    def __init__(self, seed: int, side: int) -> None:
        super().__init__(seed, side)
        self.signals = photograph(seed, "RGB:8x8x3x64", side=side).signals.transpose(0, 1)

    def network(self) -> dict:
        return {"threshold": self.threshold, "shrinkage": da.penalties.Joint(l1=self.l1)}

    def parameters(self) -> tuple[float, ...]:
        return self.l1, self.threshold

    def objective(self, residual: Tensor, code: Tensor, smooth: Tensor | None) -> Tensor:
        groups = _l1(code.square().sum(0).sqrt())
        return _half_square(residual) + self.l1 * _l1(code) + self.threshold * groups


class Smooth(Variant):
    """``½‖Dz + c − s‖² + λ‖z‖₁ + γ/2 ‖∇c‖²``, on a photograph that is not high-passed.

    For SPORCO, c is the code of one more filter: an impulse with no ℓ1 weight.
    """

    kind, rhos, gamma = cbpdn.ConvBPDNGradReg, (2.0, 1.0, 4.0), 10.0

    def __init__(self, seed: int, side: int) -> None:
        super().__init__(seed, side)
        grey = crop(np.random.default_rng(seed), seed, side, colour=False)
        self.signals = torch.from_numpy(grey).movedim(-1, 0)[None].float()

    def network(self) -> dict:
        return {"threshold": self.threshold, "smooth": self.gamma}

    def parameters(self) -> tuple[float, ...]:
        return self.threshold, self.gamma

    def objective(self, residual: Tensor, code: Tensor, smooth: Tensor | None) -> Tensor:
        """Score z with the best c for it, which has a closed form."""
        waves = 4 * torch.sin(torch.pi * torch.fft.fftfreq(residual.shape[-1]).double()) ** 2
        gains = 1 / (1 + self.gamma * (waves[:, None] + waves))
        smooth = torch.fft.ifft2(gains * torch.fft.fft2(residual)).real
        return _half_square(residual - smooth) + self.penalties(code, smooth)

    def penalties(self, code: Tensor, smooth: Tensor) -> Tensor:
        slopes = sum(_half_square(smooth - smooth.roll(1, axis)) for axis in (2, 3))
        return self.threshold * _l1(code) + self.gamma * slopes

    def sporco_filters(self) -> tuple[np.ndarray, dict]:
        filters = F.pad(self.atoms, (0, 0, 0, 0, 0, 0, 1, 0))
        filters[0, 0, *[(taps - 1) // 2 for taps in filters.shape[2:]]] = 1
        is_smooth = np.eye(len(filters), dtype=np.float32)[0]
        weights = {"L1Weight": 1 - is_smooth.reshape(1, 1, 1, 1, -1), "GradWeight": is_smooth}
        return as_sporco_filters(filters), weights

    def sporco_answer(self, solver) -> Answer:
        maps, _ = super().sporco_answer(solver)
        return maps[:, 1:], maps[:, :1]


class ImpulseNoise(Smooth):
    """``‖Dz + c − s‖₁ + λ‖z‖₁ + γ/2 ‖∇c‖²``, with a quarter of the pixels black or white."""

    kind, rhos = cbpdn.ConvL1L1Grd, (80.0, 160.0, 40.0)
    threshold, gamma, mu = 3.0, 20.0, 3e4

    def __init__(self, seed: int, side: int) -> None:
        super().__init__(seed, side)
        chance = torch.rand(self.signals.shape, generator=torch.manual_seed(seed))
        self.signals = torch.where(chance < 0.25, (chance < 0.125).float(), self.signals)

    def network(self) -> dict:
        return {"threshold": self.threshold, **_large_mu(self.mu), "smooth": self.gamma / self.mu}

    def measurement(self) -> da.measurements.Measurement:
        return da.measurements.Identity(weight=1.0, loss="l1")

    def objective(self, residual: Tensor, code: Tensor, smooth: Tensor | None) -> Tensor:
        return _l1(residual - smooth) + self.penalties(code, smooth)


class Ball(Variant):
    """``‖z‖₁`` subject to ``‖Dz − s‖₂ ≤ ε``.

    ε is the residual of the plain problem's minimiser, which therefore solves this one too. The
    score is the larger of ‖z‖₁ and ‖Dz − s‖₂, each divided by its value at that minimiser.
    """

    kind, rhos, mu = cbpdn.ConvMinL1InL2Ball, (80.0, 40.0, 160.0), 1e5

    def __init__(self, seed: int, side: int) -> None:
        super().__init__(seed, side)
        (code,) = self.plain.solve(tol=2e-5).codes
        self.least_l1 = float(_l1(code))
        self.radius = float((self.signals - self.plain.dictionary()(code).detach()).norm())

    def network(self) -> dict:
        return {"threshold": 1.0, **_large_mu(self.mu)}

    def measurement(self) -> da.measurements.Measurement:
        return da.measurements.Identity(radius=self.radius)

    def parameters(self) -> tuple[float, ...]:
        return (self.radius,)

    def objective(self, residual: Tensor, code: Tensor, smooth: Tensor | None) -> Tensor:
        return torch.maximum(_l1(code) / self.least_l1, residual.norm() / self.radius)

    def optimum(self) -> float:
        return 1.0


def _large_mu(mu: float) -> dict:
    """Return a large μ, which ties z₀ to the fit, and an initial ρ that suits it."""
    return {"mu": mu, "rho": 50 / mu}


def _l1(values: Tensor) -> Tensor:
    return values.abs().sum()


def _half_square(values: Tensor) -> Tensor:
    return values.square().sum() / 2
