"""Regressors."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import kl_div
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from torchadmm.descriptions import documented
from torchadmm.errors import InputError, require_range
from torchadmm.estimators import columns, frames, inputs
from torchadmm.estimators.base import Encoded, LinearEstimator, Task
from torchadmm.estimators.least_squares import ManyTargets
from torchadmm.io.model_file import schema_of
from torchadmm.linalg.operators import as_tensor, to_host
from torchadmm.penalties.grouped import Grouped
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.terms.losses import Huber, Loss, Pinball, Poisson, Squared


class Regressor(RegressorMixin, LinearEstimator):
    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², on the rows given to this rank. For several targets, the mean of theirs."""
        return super().score(X, to_host(y), to_host(sample_weight))

    def _check_options(self) -> None:
        super()._check_options()
        self._loss()  # it checks its own parameters

    def _loss(self) -> Loss:
        return Squared()

    def _encode(self, y: np.ndarray, weights: np.ndarray | None, summaries: list[Any]) -> Encoded:
        return self._loss(), np.atleast_2d(y.T), weights


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class ElasticNet(Regressor, ManyTargets):
    """mean (y − Xw − b)²/2 + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2)."""

    alpha: float = 1.0
    l1_ratio: float = 0.5


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class Lasso(Regressor, ManyTargets):
    """mean (y − Xw − b)²/2 + alpha·‖w‖₁."""

    alpha: float = 1.0
    l1_ratio: ClassVar[float] = 1.0


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class Ridge(Regressor, ManyTargets):
    """mean (y − Xw − b)²/2 + alpha·‖w‖²/2."""

    alpha: float = 1.0
    l1_ratio: ClassVar[float] = 0.0


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class GroupLasso(Regressor):
    """mean (y − Xw − b)²/2 + alpha·Σ group_weight·‖w in the group‖₂."""

    alpha: float = 1.0
    groups: Any = 1
    group_weights: Any = None
    l1_ratio: ClassVar[float] = 1.0

    def _check_options(self) -> None:
        super()._check_options()
        self._labels_and_weights()

    def _labels_and_weights(self) -> tuple[np.ndarray, np.ndarray]:
        by_column = isinstance(self.groups, str) and self.groups == "columns"
        groups = schema_of(self).groups if by_column else columns.spread(self.groups, self)
        labels = inputs.group_labels(groups, self.n_features_in_)
        sizes = np.bincount(labels)
        if self.group_weights is None:
            return labels, np.sqrt(sizes)
        return labels, inputs.numbers("group_weights", self.group_weights, len(sizes), negative=False)

    def _penalty(self, data: Data, alpha: float, l1_ratio: float) -> Grouped:
        (labels, weights), (factors, bounds) = self._labels_and_weights(), self._factors_and_bounds()
        lasso = self._elastic_net(data, alpha, 1.0, weights[labels] * (1.0 if factors is None else factors), bounds)
        return Grouped(lasso.l1, as_tensor(np.append(labels, len(weights)), lasso.l1.device, None), lasso.bounds)


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class HuberRegressor(Regressor):
    """mean huber(y − Xw − b) + the elastic net. The loss is r²/2 up to |r| = delta, in y's units, and linear beyond."""

    alpha: float = 1e-4
    l1_ratio: float = 0.0
    delta: float = 1.0

    def _loss(self) -> Loss:
        require_range("delta", self.delta)
        return Huber(float(self.delta))


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class QuantileRegressor(Regressor):
    """mean max(quantile·r, (quantile − 1)·r) + the elastic net, for r = y − Xw − b."""

    alpha: float = 1.0
    l1_ratio: float = 1.0
    quantile: float = 0.5

    def _loss(self) -> Loss:
        require_range("quantile", self.quantile)
        return Pinball(float(self.quantile))


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class PoissonRegressor(Regressor):
    """mean (μ − y + y·log(y/μ)) + the elastic net, for μ = exp(Xw + b + offset). For exposure, offset is its log."""

    alpha: float = 1.0
    l1_ratio: float = 0.0

    _takes: ClassVar[tuple[str, ...]] = ("offset",)

    @documented
    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Any:
        """Fit the model. With `distributed=True` every rank calls this with its own rows, and gets the same model."""
        return self._fit(X, y, sample_weight, offset)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The expected counts. Without an offset they are rates, for an exposure of one.

        A model from the command line finds its offset in a frame that has that column.
        """
        scores = self._scores(X)
        offset = frames.offset(self, X) if offset is None else offset
        return np.exp(scores if offset is None else scores + inputs.numbers("offset", offset, len(scores)))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D², the share of deviance explained, on the rows given to this rank. The null model has the offset too.

        It is NaN if the null model is exact, as on rows without events.
        """
        offset = frames.offset(self, X) if offset is None else offset
        expected = self.predict(X, offset)
        y = inputs.numbers("y", inputs.targets(self, y, len(expected)), len(expected), negative=False)
        weights = inputs.numbers("sample_weight", 1.0 if sample_weight is None else sample_weight, len(y))
        exposure = np.exp(inputs.numbers("offset", 0.0 if offset is None else offset, len(y)))
        y, expected, exposure, weights = (each[weights > 0] for each in (y, expected, exposure, weights))
        null = exposure * np.average(y, weights=weights) / np.average(exposure, weights=weights)
        if np.allclose(y, null, rtol=1e-12, atol=0):  # one rate fits every row, up to rounding: nothing to explain
            return np.nan
        return float(1 - (weights @ kl_div(y, expected)) / (weights @ kl_div(y, null)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _check_targets(self, y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, Any]:
        return inputs.numbers("y", y, len(y), negative=False), None

    def _loss(self) -> Loss:
        return Poisson()

    def _prepare(self, rows: Rows, task: Task) -> Data:
        data = super()._prepare(rows, task)
        if self.fit_intercept and rows is task.rows and data.curvature == 0:  # which is the pooled mean of y
            raise InputError("y is zero in every row, so a Poisson model has no finite intercept.")
        return data
