"""What all estimators share: their options, and the collective fit."""

import hashlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from torchadmm import errors
from torchadmm.admm.diagonal import Tuning
from torchadmm.admm.settings import Settings, require_count, require_number
from torchadmm.comm import DEFAULT_TIMEOUT, Communicator, connect
from torchadmm.errors import InputError
from torchadmm.estimators import inputs
from torchadmm.forcing import Forcing, as_forcing
from torchadmm.linalg.operators import as_matrix, as_tensor
from torchadmm.losses.base import Loss
from torchadmm.penalties.regulariser import Regulariser
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.problems.linear.fit import elastic_net, fit, fitting
from torchadmm.problems.linear.options import Options
from torchadmm.problems.reporting import require_same, warn_unless_converged
from torchadmm.result import Iteration, Result

# Options that may differ between ranks.
_LOCAL_OPTIONS = ("device", "callback", "checkpoint", "timeout", "deadline", "time_limit")


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Either library's filter catches it."""


@dataclass(kw_only=True, eq=False, repr=False)
class LinearEstimator(BaseEstimator):
    """Minimises the weighted mean loss plus a penalty. A subclass chooses the loss, and how y is coded for it."""

    fit_intercept: bool = True
    standardize: bool = False
    penalty_factors: Any = None
    positive: bool = False
    bounds: Any = None
    warm_start: bool = False
    tol: float = 1e-6
    max_iter: int = 2000
    metric: str = "auto"
    x_solver: str = "auto"
    forcing: str | Forcing = "residual"
    rho: float | None = None
    relaxation: float | None = None
    shards: int = 1
    device: str | torch.device | None = None
    distributed: bool = False
    private: bool = False
    participation: float = 1.0
    deadline: float | None = None
    time_limit: float | None = None
    timeout: float = DEFAULT_TIMEOUT
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: int = 10
    callback: Callable[[Iteration], None] | None = None

    if TYPE_CHECKING:

        @property
        def alpha(self) -> float: ...

        @property
        def l1_ratio(self) -> float: ...

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the model. With `distributed=True` every rank calls this with its own rows, and gets the same model."""
        return self._fit(X, y, sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    # What a subclass supplies.

    def _check_targets(self, y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """This rank's y, checked, and what the other ranks need to know of it, as JSON."""
        return inputs.numbers("y", y, len(y)), None

    def _encode(
        self, y: np.ndarray, weights: np.ndarray | None, summaries: list[Any]
    ) -> tuple[Loss, np.ndarray, np.ndarray | None]:
        """The loss, its outputs × rows targets and the rows' weights, given what every rank said of its y."""
        raise NotImplementedError

    def _check_options(self) -> None:
        require_number("alpha", self.alpha, at_least=0)
        require_number("l1_ratio", self.l1_ratio, at_least=0, at_most=1)

    def _penalty(self, data: Data, alpha: float) -> Regulariser:
        factors, bounds = (None if a is None else as_tensor(a, data.mean.device) for a in self._factors_and_bounds())
        return elastic_net(data, alpha, self.l1_ratio, factors=factors, bounds=bounds, standardize=self.standardize)

    def _solve(self, rows: Rows, loss: Loss, options: Options, comm: Communicator) -> Result:
        data = Data.prepare(rows, loss, fit_intercept=self.fit_intercept, shards=self.shards, comm=comm)
        return fit(data, self._penalty(data, self.alpha), options, comm, self._warm_start(data, comm))

    def _store(self, model: np.ndarray) -> None:
        """Shape the outputs × (features + 1) solution as scikit-learn's regressors do."""
        self.coef_: np.ndarray = model[0, :-1].copy()
        self.intercept_: Any = float(model[0, -1])
        self.n_iter_: Any = self.result_.n_iter

    # The fit.

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> Any:
        before = dict(self.__dict__)
        try:
            device = X.device if self.device is None and isinstance(X, torch.Tensor) else self.device
            comm = connect(distributed=self.distributed, device=device, timeout=self.timeout)
            with fitting():
                rows, loss = self._agree(X, y, sample_weight, offset, comm)
                result = self._solve(rows, loss, self._options(), comm)
        except BaseException:
            self.__dict__ = before  # a failed fit leaves the previous model whole
            raise
        self.result_: Result = replace(result, x=result.x.cpu().clone())
        model = self.result_.x.numpy()
        if (bounds := self._factors_and_bounds()[1]) is not None:  # undoing the scaling may round past a bound
            model[:, :-1] = model[:, :-1].clip(*bounds)
        self._store(model)
        warn_unless_converged(self.result_, ConvergenceWarning, stacklevel=4)
        return self

    def _agree(self, X: Any, y: Any, weights: Any, offset: Any, comm: Communicator) -> tuple[Rows, Loss]:
        """Check this rank's input, and learn the others' verdicts, options and labels, in one round."""

        def check() -> dict[str, Any]:
            nonlocal X, y, weights, offset
            self._options()
            self._check_options()
            X = as_matrix(inputs.features(self, X, fitting=True, may_be_empty=self.distributed), comm.device)
            count = X.shape[0]
            weights = None if weights is None else inputs.numbers("sample_weight", weights, count, negative=False)
            offset = None if offset is None else inputs.numbers("offset", offset, count)
            y, summary = self._check_targets(inputs.targets(self, y, count), weights)
            self._factors_and_bounds()
            return {"same": self._identity() if comm.size > 1 else {}, "y": summary}

        answers = comm.agree(check)
        require_same([answer["same"] for answer in answers])
        loss, targets, weights = self._encode(y, weights, [answer["y"] for answer in answers])
        targets, weights, offset = (
            None if a is None else as_tensor(a, comm.device) for a in (targets, weights, offset)
        )
        return Rows(X, targets, weights, offset), loss

    def _options(self) -> Options:
        require_count("shards", self.shards)
        for name in ("fit_intercept", "standardize", "positive", "warm_start", "distributed", "private"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        settings = Settings(
            max_iter=self.max_iter,
            forcing=as_forcing(self.forcing),
            participation=self.participation,
            deadline=self.deadline,
            time_limit=self.time_limit,
            checkpoint=None if self.checkpoint is None else os.fspath(self.checkpoint),
            checkpoint_every=self.checkpoint_every,
            callback=self.callback,
        )
        tuning = Tuning(rho=self.rho, relaxation=self.relaxation)
        return Options(
            tol=self.tol,
            metric=self.metric,
            x_solver=self.x_solver,
            private=self.private,
            tuning=tuning,
            settings=settings,
        )

    def _identity(self) -> dict[str, Any]:
        """What must be the same on every rank."""
        options = {name: _text(value) for name, value in self.get_params().items() if name not in _LOCAL_OPTIONS}
        identity = {"the estimator": type(self).__name__, "the number of features": self.n_features_in_, **options}
        names = getattr(self, "feature_names_in_", None)
        identity["the column names or their order"] = None if names is None else _text(names.tolist())
        identity["the metric"] = self._options().chosen_metric
        return identity

    def _factors_and_bounds(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        count, factors = self.n_features_in_, self.penalty_factors
        factors = None if factors is None else inputs.numbers("penalty_factors", factors, count, negative=False)
        if self.bounds is None and not self.positive:
            return factors, None
        sides = (None, None) if self.bounds is None else self.bounds
        if not hasattr(sides, "__len__") or len(sides) != 2:
            raise InputError(f"bounds must be a pair (lower, upper); got {self.bounds!r}.")
        lower, upper = (
            inputs.numbers("bounds", end if side is None else side, count, infinite=True)
            for side, end in zip(sides, (-math.inf, math.inf), strict=True)
        )
        lower = np.maximum(lower, 0.0) if self.positive else lower
        if (empty := (lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
            j = empty.argmax()
            raise InputError(f"the bounds of feature {j} allow no value: lower {lower[j]:g}, upper {upper[j]:g}.")
        return factors, np.stack([lower, upper])

    def _warm_start(self, data: Data, comm: Communicator) -> torch.Tensor | None:
        """Rank 0's previous model, if it has one of the right shape."""
        if not self.warm_start:
            return None
        model = data.mean.new_zeros(data.shape)
        if hasattr(self, "coef_"):
            previous = np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)])
            model = as_tensor(previous, comm.device) if previous.shape == data.shape else model
        model = comm.first(model)
        return model if model.any() else None

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return inputs.features(self, X, fitting=False, may_be_empty=self.distributed) @ self.coef_.T + self.intercept_


def _text(value: Any) -> str:
    """An option as short text, the same for equal values."""
    value = inputs.to_host(value)
    if isinstance(value, np.ndarray | np.generic) or hasattr(value, "to_numpy"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        value = sorted(map(_text, value.items()))
    if isinstance(value, list | tuple):
        text = f"[{', '.join(map(_text, value))}]"
    else:
        text = repr(float(value) if isinstance(value, int) and not isinstance(value, bool) else value).removesuffix(
            ".0"
        )
    return text if len(text) <= 60 else f"{text[:40]}… ({hashlib.sha256(text.encode()).hexdigest()[:12]})"
