"""The single-machine solvers that torchadmm is raced against. Each maps (case, tolerance) to (coef, intercept).

pip install celer; pip install glum; pip install ipython; pip install --no-deps adelie cyanure snapml
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.cases import Case

Model = tuple[np.ndarray, Any]


@dataclass(frozen=True)
class Peer:
    package: str
    solve: Callable[[Case, float], Model]
    by_column: bool = True

    def arrange(self, case: Case) -> Case:
        """The case in the memory layout that this solver likes best. It is not timed."""
        if not self.by_column:
            return case
        return replace(case, X=case.X.tocsc() if sp.issparse(case.X) else np.asfortranarray(case.X))


def _fitted(estimator: Any, case: Case) -> Model:
    estimator.fit(case.X, case.y)
    return estimator.coef_, estimator.intercept_


def _coordinate_descent(case: Case, tol: float) -> Model:
    from sklearn.linear_model import Lasso

    tall = isinstance(case.X, np.ndarray) and len(case.y) > case.X.shape[1]
    return _fitted(Lasso(alpha=case.alpha, precompute=tall, tol=tol, max_iter=1_000_000), case)


def _logistic(solver: str, case: Case, tol: float) -> Model:
    from sklearn.linear_model import LogisticRegression

    estimator = LogisticRegression(solver=solver, l1_ratio=case.l1_ratio, tol=tol, max_iter=100_000)
    return _fitted(estimator.set_params(C=1 / case.alpha / len(case.y)), case)


def _celer(case: Case, tol: float) -> Model:
    import celer

    return _fitted(celer.Lasso(alpha=case.alpha, tol=tol), case)


def _glum(case: Case, tol: float) -> Model:
    import glum

    estimator = glum.GeneralizedLinearRegressor(alpha=case.alpha, l1_ratio=case.l1_ratio, gradient_tol=tol)
    family = {"squared": "normal", "logistic": "binomial"}[case.loss]
    return _fitted(estimator.set_params(family=family, max_iter=1000), case)


def _adelie(path: bool, case: Case, tol: float) -> Model:
    """Straight to alpha on all cores, or down a path of ten alphas on one."""
    import adelie

    threads = 1 if path else os.cpu_count()
    family = {"squared": adelie.glm.gaussian, "logistic": adelie.glm.binomial}[case.loss]
    matrix = adelie.matrix.sparse(case.X, method="naive", n_threads=threads) if sp.issparse(case.X) else case.X
    alphas = np.geomspace(case.largest_alpha, case.alpha, 10) if path else np.array([case.alpha])
    found = adelie.grpnet(
        matrix,
        family(case.y),
        lmda_path=alphas,
        tol=tol,
        irls_tol=tol,
        n_threads=threads,
        early_exit=False,
        progress_bar=False,
    )
    return found.betas[-1].toarray()[0], found.intercepts[-1]


def _snapml(case: Case, tol: float) -> Model:
    """Ridge logistic regression. Snap ML sums the loss, and penalises the intercept as one more coefficient."""
    from snapml import LogisticRegression

    estimator = LogisticRegression(fit_intercept=True, tol=tol, max_iter=100_000, n_jobs=os.cpu_count())
    return _fitted(estimator.set_params(regularizer=len(case.y) * case.alpha), case)


def _cyanure(case: Case, tol: float) -> Model:
    """Logistic or multinomial regression, under a pure L1 or L2 penalty."""
    from cyanure.estimators import Classifier

    estimator = Classifier(
        loss={"logistic": "logistic", "multinomial": "multiclass-logistic"}[case.loss],
        penalty={0: "l2", 1: "l1"}[case.l1_ratio],
        lambda_1=case.alpha,
        tol=tol,
        max_iter=10_000,
        n_threads=os.cpu_count(),
        verbose=False,
    )
    by_feature, intercept = _fitted(estimator, case)
    return by_feature.T, intercept


PEERS = {
    "adelie": Peer("adelie", partial(_adelie, False)),
    "adelie-path": Peer("adelie", partial(_adelie, True)),
    "celer": Peer("celer", _celer),
    "cyanure": Peer("cyanure", _cyanure, by_column=False),
    "snapml": Peer("snapml", _snapml, by_column=False),
    "glum": Peer("glum", _glum),
    "sklearn-cd": Peer("sklearn", _coordinate_descent),
    "newton-cg": Peer("sklearn", partial(_logistic, "newton-cg"), by_column=False),
    "saga": Peer("sklearn", partial(_logistic, "saga"), by_column=False),
}

# The winner on each case. `--all-peers` checks it.
FASTEST = {
    "imdb-logistic": "adelie",
    "imdb-ridge": "snapml",
    "news20-lasso": "adelie",
    "fashion-logistic": "glum",
    "fashion-lasso": "sklearn-cd",
    "features-lasso": "celer",
    "fashion-multinomial": "cyanure",
    "adult-logistic": "adelie-path",
    "leukemia-lasso": "celer",
}


def suitable(case: Case) -> list[str]:
    """Every peer that can solve the case."""
    if case.loss == "multinomial":
        return ["cyanure", "saga" if case.l1_ratio else "newton-cg"]
    if case.l1_ratio == 0:
        return ["snapml", "cyanure", "newton-cg"]
    narrow = ["glum"] if case.X.shape[1] <= 1000 else []
    return ["adelie", "adelie-path", *narrow, *(["celer", "sklearn-cd"] if case.loss == "squared" else [])]
