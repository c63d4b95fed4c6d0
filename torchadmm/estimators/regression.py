"""Least squares."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin

from torchadmm.estimators import inputs
from torchadmm.estimators.base import LinearEstimator
from torchadmm.losses.base import Loss
from torchadmm.losses.squared import Squared


class Regressor(RegressorMixin, LinearEstimator):
    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², on the rows given to this rank."""
        return super().score(X, inputs.to_host(y), inputs.to_host(sample_weight))

    def _loss(self) -> Loss:
        return Squared()

    def _encode(
        self, y: np.ndarray, weights: np.ndarray | None, summaries: list[Any]
    ) -> tuple[Loss, np.ndarray, np.ndarray | None]:
        return self._loss(), y[None], weights


@dataclass(kw_only=True, eq=False, repr=False)
class ElasticNet(Regressor):
    """mean (y − Xw − b)²/2 + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2)."""

    alpha: float = 1.0
    l1_ratio: float = 0.5


@dataclass(kw_only=True, eq=False, repr=False)
class Lasso(Regressor):
    """mean (y − Xw − b)²/2 + alpha·‖w‖₁."""

    alpha: float = 1.0
    l1_ratio: ClassVar[float] = 1.0


@dataclass(kw_only=True, eq=False, repr=False)
class Ridge(Regressor):
    """mean (y − Xw − b)²/2 + alpha·‖w‖²/2."""

    alpha: float = 1.0
    l1_ratio: ClassVar[float] = 0.0
