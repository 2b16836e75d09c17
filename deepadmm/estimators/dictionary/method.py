"""The interface between the estimator and its two ways of learning."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from sklearn.utils import check_random_state

from deepadmm.estimators.dictionary.rounds import Checkpoint, Fitted, Limits, Rounds
from deepadmm.utils.checks import usable_device


class Method(ABC):
    """Checks the data, learns and codes for one ``plan``. It reads the estimator's arguments."""

    def __init__(self, estimator: Any, plan: Any) -> None:
        self.estimator, self.plan = estimator, plan

    @abstractmethod
    def loop(self, X: Any, mask: Any, limits: Limits, start: Checkpoint | None) -> Rounds:
        """Prepare ``fit``, from scratch or from a checkpoint."""

    @abstractmethod
    def one_pass(self, X: Any, mask: Any, earlier: Fitted | None) -> Fitted:
        """Run ``partial_fit``."""

    @abstractmethod
    def transform(self, X: Any, mask: Any, fitted: Fitted) -> Any: ...

    @abstractmethod
    def inverse_transform(self, X: Any, fitted: Fitted) -> Any: ...

    @property
    def device(self) -> torch.device:
        return usable_device("device", self.estimator.device)

    def new_seed(self) -> int:
        return int(check_random_state(self.estimator.random_state).randint(2**31 - 1))
