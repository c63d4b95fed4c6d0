"""Cox's model of proportional hazards."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.utils import Tags

from torchadmm.descriptions import documented
from torchadmm.errors import InputError
from torchadmm.estimators import inputs
from torchadmm.estimators.base import Encoded, LinearEstimator, Task
from torchadmm.estimators.concordance import concordance
from torchadmm.linalg.operators import to_host
from torchadmm.problems.linear.data import Data, Rows
from torchadmm.terms.cox import Cox
from torchadmm.terms.risk_sets import FollowUp

_RECORD = np.dtype([("time", np.float64), ("event", np.bool_), ("stratum", np.int64)])


class Survival(NamedTuple):
    """A Cox model's y, as the user gave it."""

    time: Any
    event: Any
    strata: Any


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class CoxRegressor(LinearEstimator):
    """The negative log partial likelihood, with Efron's ties, over the total weight + the elastic net.

    Each rank is a stratum of its own, so no time or event leaves it.
    """

    alpha: float = 1e-4
    l1_ratio: float = 0.0
    fit_intercept: ClassVar[bool] = False  # type: ignore[misc]

    _takes: ClassVar[tuple[str, ...]] = ("event", "strata")

    @documented
    def fit(self, X: Any, time: Any, sample_weight: Any = None, *, event: Any = None, strata: Any = None) -> Any:
        """Fit the model. With `distributed=True` every rank calls this with its own rows, and gets the same model."""
        return self._fit(X, Survival(time, event, strata), sample_weight)

    def predict(self, X: Any) -> np.ndarray:
        """The log hazard ratio, X·coef_, against a row of zeros in the same stratum."""
        return self._scores(X)

    def score(self, X: Any, time: Any, sample_weight: Any = None, *, event: Any = None, strata: Any = None) -> float:
        """Harrell's concordance within strata, on the rows given to this rank. It is NaN if no pair is comparable."""
        risks = self.predict(X)
        seen = follow_up_of(self._targets(Survival(time, event, strata), len(risks)))
        weights = 1.0 if sample_weight is None else sample_weight
        return concordance(seen, risks, inputs.numbers("sample_weight", weights, len(risks), negative=False))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _targets(self, y: Survival, count: int) -> np.ndarray:
        """A record for each row, with the fields of `FollowUp`."""
        if np.asarray(to_host(y.time)).dtype.kind in "mM":  # NaT would pass for a number
            raise InputError(
                "time must hold numbers, not dates or durations: divide durations by a unit, such as a day."
            )
        time = _numbers("time", inputs.targets(self, y.time, count), count)
        event = np.ones(count) if y.event is None else _numbers("event", y.event, count)
        if (wrong := (event != 0) & (event != 1)).any():
            found = f"{event[wrong.argmax()]:g} at position {wrong.argmax()} (counting from 0)"
            raise InputError(f"event must be 1 or True for an event, and 0 or False for a censored row; got {found}.")
        stratum = np.zeros(count, dtype=int) if y.strata is None else _stratum_numbers(y.strata, count)
        return np.rec.fromarrays([time, event > 0, stratum], dtype=_RECORD)

    def _check_targets(self, y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, Any]:
        return y, None

    def _encode(self, y: np.ndarray, weights: np.ndarray | None, summaries: list[Any]) -> Encoded:
        return Cox(follow_up_of(y)), y["event"][None].astype(float), weights

    def _prepare(self, rows: Rows, task: Task) -> Data:
        data = super()._prepare(rows, task)
        if not data.curvature > 0:  # the pooled share of events
            raise InputError("there is no event to fit: on every rank, all rows with a weight above zero are censored.")
        return data

    def _strata(self, rows: Rows) -> np.ndarray:
        return rows.targets[0].long().cpu().numpy()


def follow_up_of(records: np.ndarray) -> FollowUp:
    return FollowUp(*(records[name].copy() for name in FollowUp._fields))


def _numbers(name: str, values: Any, count: int) -> np.ndarray:
    try:
        return inputs.numbers(name, values, count)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error


def _stratum_numbers(strata: Any, count: int) -> np.ndarray:
    """In the order of the sorted labels."""
    strata = to_host(strata)
    labels = np.asarray(strata, dtype=None if hasattr(strata, "dtype") else object)  # or NaN among text becomes "nan"
    try:
        return np.unique(inputs.row_groups(labels, count), return_inverse=True)[1]
    except InputError as error:
        raise InputError(str(error).replace("groups", "strata", 1)) from error
