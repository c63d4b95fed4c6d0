"""Classifiers, whose ranks agree on the classes first."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import type_of_target

from torchadmm.descriptions import documented
from torchadmm.errors import InputError
from torchadmm.estimators import inputs
from torchadmm.estimators.base import Encoded, LinearEstimator
from torchadmm.linalg.operators import to_host
from torchadmm.problems.linear.data import Rows
from torchadmm.terms.losses import Hinge, Logistic, Loss, Multinomial
from torchadmm.transport.communicator import Communicator
from torchadmm.transport.disclosure import Disclosure

MOST_CLASSES = 10_000  # the targets are a dense classes × rows matrix


@dataclass(kw_only=True, eq=False, repr=False)
class Classifier(ClassifierMixin, LinearEstimator):
    class_weight: dict[Any, float] | str | None = None

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy, on the rows given to this rank."""
        return super().score(X, to_host(y), to_host(sample_weight))

    def _loss(self, classes: int) -> Loss:
        """The loss of targets ±1 for two classes, and of one-hot targets for more."""
        raise NotImplementedError

    def _check_targets(self, y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, Any]:
        if y.dtype.kind == "f":
            inputs.numbers("y", y, len(y))
        try:
            labels = np.unique(y)
            if y.dtype.kind == "O" and any(label is None or label != label for label in labels):
                raise TypeError("a label is missing")
        except TypeError as error:
            raise InputError(f"y holds missing labels, or labels of several types: {error}.") from error
        if y.dtype.kind == "f" and (labels % 1).any():
            raise InputError(f"Unknown label type: {type_of_target(y)}. Classes are whole numbers or text.")
        if y.dtype.kind == "O" and not all(isinstance(label, str) for label in labels):
            raise InputError("Unknown label type: y has dtype object, but does not hold text. Give it a numeric dtype.")
        _require_few(labels)
        counts = np.bincount(np.searchsorted(labels, y), None if weights is None else weights > 0, len(labels))
        names = _names(labels)
        weightless = [name for name, rows in zip(names, counts, strict=True) if not rows]
        return y, {"dtype": y.dtype.str, "labels": names, "weightless": weightless}

    def _disclose(self, y: np.ndarray, weights: np.ndarray | None, summary: Any, rules: Disclosure) -> Any:
        self._require_rows(weights, len(y), _outputs(len(summary["labels"])), rules)
        if not _is_text(summary):
            return summary
        labels, counts = np.unique(y if weights is None else y[weights > 0], return_counts=True)
        dtype = y.dtype.kind if y.dtype.kind in "SU" else y.dtype.str  # a width would be that of the longest label
        named = rules.nameable(dict(zip(_names(labels), counts, strict=True)))
        return {"dtype": dtype, "labels": named, "weightless": [], "text": True}

    def _pool(self, y: np.ndarray, weights: np.ndarray | None, summaries: list[Any], comm: Communicator) -> list[Any]:
        """The classes, and the total weight of each. Unless they are to be balanced, 1 stands for any above zero."""
        classes, weighed = _pool_classes(summaries, comm.member)
        text = any(map(_is_text, summaries))

        def check(rules: Disclosure) -> None:
            if text:
                rules.require_named(_names(np.unique(y)), _names(classes), "y")
            self._require_rows(weights, len(y), _outputs(len(classes)), rules)

        if comm.rules is not None and (text or len(classes) > 2):  # or else the first check has covered this one
            comm.agree(partial(check, comm.rules))
        if self.class_weight != "balanced":
            return [classes, weighed]
        return [classes, comm.total(np.bincount(_codes(classes, y), weights, len(classes)))]

    def _encode(self, y: np.ndarray, weights: np.ndarray | None, summaries: list[Any]) -> Encoded:
        self.classes_, totals = summaries
        factors = self._class_factors(totals)
        if np.count_nonzero(totals * factors) < 2:
            if not totals.any():
                raise InputError("there is nothing to fit: no rank has a row with a weight above zero.")
            found = self.classes_[totals * factors > 0].tolist()
            raise InputError(
                f"a classifier needs two classes or more, and all ranks together have only one class: {found}."
            )
        codes = _codes(self.classes_, y)
        if self.class_weight is not None:
            weights = factors[codes] * (1.0 if weights is None else weights)
        count = len(self.classes_)
        targets = 2.0 * codes[None] - 1 if count == 2 else (np.arange(count)[:, None] == codes).view(np.int8)
        return self._loss(count), targets, weights

    def _strata(self, rows: Rows) -> np.ndarray:
        return (rows.targets[0] > 0 if len(rows.targets) == 1 else rows.targets.argmax(0)).long().cpu().numpy()

    def _class_factors(self, totals: np.ndarray) -> np.ndarray:
        if self.class_weight is None:
            return np.ones(len(totals))
        if self.class_weight == "balanced":
            return np.divide(totals.mean(), totals, out=np.zeros(len(totals)), where=totals > 0)
        if not isinstance(self.class_weight, dict):
            raise InputError(f"class_weight must be None, 'balanced' or a dict; got {self.class_weight!r}.")
        labels = self.classes_.tolist()
        unknown = [label for label in self.class_weight if label not in labels]
        if unknown and len(self.class_weight) - len(unknown) < len(labels):
            raise InputError(f"class_weight names {unknown}, but the classes are {labels}.")
        factors = [self.class_weight.get(label, 1.0) for label in labels]
        return inputs.numbers("class_weight", factors, len(labels), negative=False)

    def _store(self, model: np.ndarray) -> None:
        self.coef_, self.intercept_ = model[:, :-1].copy(), model[:, -1].copy()
        self.n_iter_ = np.array([self.result_.n_iter], dtype=np.int32)


class LogisticModel(Classifier):
    def predict_log_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return log_expit(np.column_stack([-scores, scores])) if scores.ndim == 1 else log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def _loss(self, classes: int) -> Loss:
        return Logistic() if classes == 2 else Multinomial()


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class LogisticRegression(LogisticModel):
    """mean log-loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2). Three classes or more make it multinomial."""

    alpha: float = 1e-4
    l1_ratio: float = 0.0


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class LinearSVC(Classifier):
    """mean max(0, 1 − y·(Xw + b)) + the elastic net, for y = ±1. Three classes or more are fitted one-vs-rest."""

    alpha: float = 1e-2
    l1_ratio: float = 0.0

    def _loss(self, classes: int) -> Loss:
        return Hinge()

    def _problems(self, rows: Rows) -> list[Rows]:
        if len(rows.targets) == 1:
            return [rows]
        return [replace(rows, targets=2 * members[None].double() - 1) for members in rows.targets]


def _pool_classes(summaries: list[Any], member: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted union of the ranks' labels, and for each, 1 if a row of it has a weight above zero."""
    summaries = [summary for summary in summaries if summary["labels"] or _is_text(summary)]
    if len(set(map(_is_text, summaries))) > 1:
        raise InputError(f"some {member}s have text labels and others have numbers.")
    labels = sorted({label for summary in summaries for label in summary["labels"]})
    _require_few(labels)
    weighed = set().union(*(set(summary["labels"]) - set(summary["weightless"]) for summary in summaries))
    dtype = np.result_type(*(np.dtype(summary["dtype"]) for summary in summaries)) if summaries else float
    return np.array(labels, dtype=dtype), np.array([label in weighed for label in labels], dtype=float)


def _names(labels: np.ndarray) -> list[Any]:
    return (labels.astype(str) if labels.dtype.kind in "SMm" else labels).tolist()


def _is_text(summary: dict[str, Any]) -> bool:
    return "text" in summary or any(isinstance(label, str) for label in summary["labels"][:1])


def _codes(classes: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.searchsorted(classes, y.astype(classes.dtype))


def _outputs(classes: int) -> int:
    return classes if classes > 2 else 1


def _require_few(labels: Any) -> None:
    if len(labels) > MOST_CLASSES:
        raise InputError(f"y has {len(labels):,} classes, above the limit of {MOST_CLASSES:,}. Is this a regression?")
