"""The single-machine solvers that torchadmm is raced against. Each maps (case, tolerance) to (coef, intercept).

liblinear, ReHLine and Snap ML penalise the intercept as one more coefficient. Where that would keep them from the
optimum, a larger `intercept_scaling` weakens its penalty.

pip install celer; pip install glum; pip install ipython; pip install --no-deps adelie cyanure rehline snapml
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.cases import QUANTILE, Case

Model = tuple[np.ndarray, Any]
_FAMILIES = {"squared": "gaussian", "logistic": "binomial", "poisson": "poisson"}


@dataclass(frozen=True)
class Peer:
    package: str
    solve: Callable[[Case, float], Model]
    by_column: bool = True

    def arrange(self, case: Case) -> Case:
        """The case in the memory layout and precision that this solver likes best. It is not timed."""
        if not self.by_column:
            return case
        X = case.X.astype(float, copy=False)
        return replace(case, X=X.tocsc() if sp.issparse(X) else np.asfortranarray(X))


def _fitted(estimator: Any, case: Case) -> Model:
    estimator.set_params(fit_intercept=case.fit_intercept).fit(case.X, case.y)
    return estimator.coef_, estimator.intercept_ if case.fit_intercept else 0.0


def _cost(case: Case) -> float:
    """C, for a solver that minimises C·Σ loss + penalty."""
    return 1 / case.alpha / len(case.y)


def _coordinate_descent(case: Case, tol: float) -> Model:
    from sklearn.linear_model import Lasso

    tall = isinstance(case.X, np.ndarray) and len(case.y) > case.X.shape[1]
    return _fitted(Lasso(alpha=case.alpha, precompute=tall, tol=tol, max_iter=1_000_000), case)


def _logistic(solver: str, case: Case, tol: float, **options: Any) -> Model:
    from sklearn.linear_model import LogisticRegression

    estimator = LogisticRegression(C=_cost(case), solver=solver, l1_ratio=case.l1_ratio, tol=tol, max_iter=100_000)
    return _fitted(estimator.set_params(**options), case)


def _liblinear_svm(case: Case, tol: float) -> Model:
    """Its tolerance bounds the dual's projected gradient, for which even 1 can be enough."""
    from sklearn.svm import LinearSVC

    return _fitted(LinearSVC(loss="hinge", C=_cost(case), tol=10 * tol, max_iter=1_000_000), case)


def _rehline(case: Case, tol: float) -> Model:
    from rehline import plq_Ridge_Regressor

    estimator = plq_Ridge_Regressor({"name": "QR", "qt": QUANTILE}, C=_cost(case), tol=tol, max_iter=1_000_000)
    return _fitted(estimator.set_params(intercept_scaling=10.0), case)


def _celer(case: Case, tol: float) -> Model:
    import celer

    return _fitted(celer.Lasso(alpha=case.alpha, tol=tol), case)


def _glum(case: Case, tol: float) -> Model:
    import glum

    estimator = glum.GeneralizedLinearRegressor(alpha=case.alpha, l1_ratio=case.l1_ratio, gradient_tol=tol)
    return _fitted(estimator.set_params(family=_FAMILIES[case.loss], max_iter=1000), case)


def _adelie(path: bool, case: Case, tol: float) -> Model:
    """Straight to alpha on all cores, or down a path of ten alphas on one."""
    import adelie

    threads = 1 if path else os.cpu_count()
    family = getattr(adelie.glm, _FAMILIES[case.loss])
    matrix = adelie.matrix.sparse(case.X, method="naive", n_threads=threads) if sp.issparse(case.X) else case.X
    alphas = np.geomspace(case.largest_alpha, case.alpha, 10) if path else np.array([case.alpha])
    found = adelie.grpnet(
        matrix,
        family(case.y),
        lmda_path=alphas,
        intercept=case.fit_intercept,
        tol=tol,
        irls_tol=tol,
        n_threads=threads,
        early_exit=False,
        progress_bar=False,
    )
    return found.betas[-1].toarray()[0], found.intercepts[-1]


def _snapml(case: Case, tol: float) -> Model:
    """An SVM or logistic regression. Snap ML sums the loss, and takes an L1 penalty only in its primal solver."""
    from snapml import LogisticRegression, SupportVectorMachine

    kind = SupportVectorMachine if case.loss == "hinge" else LogisticRegression
    estimator = kind(regularizer=len(case.y) * case.alpha, tol=tol, max_iter=100_000, n_jobs=os.cpu_count())
    if case.l1_ratio:
        estimator.set_params(penalty="l1", dual=False, intercept_scaling=10.0)
    return _fitted(estimator, case)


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
    "liblinear": Peer("sklearn", partial(_logistic, "liblinear", intercept_scaling=100.0), by_column=False),
    "liblinear-svm": Peer("sklearn", _liblinear_svm, by_column=False),
    "rehline": Peer("rehline", _rehline, by_column=False),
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
    "probe-10": "cyanure",
    "probe-100": "cyanure",  # though it overruns the default budget, as the others do
    "news20-multinomial": "newton-cg",
    "imdb-svm": "liblinear-svm",
    "imdb-weak": "liblinear",
    "clicks-l2": "snapml",
    "clicks-l1": "adelie-path",
    "claims-poisson": "glum",
    "fashion-quantile": "rehline",
}


def suitable(case: Case) -> list[str]:
    """Every peer that can solve the case."""
    if case.loss == "multinomial":
        return ["cyanure", "saga" if case.l1_ratio else "newton-cg"]
    if case.loss == "hinge":
        return ["liblinear-svm", "snapml"]
    if case.loss == "quantile":
        return ["rehline"]
    if case.l1_ratio == 0:
        return ["snapml", "cyanure", "newton-cg"]
    narrow = ["glum"] if case.X.shape[1] <= 1000 else []
    special = {"squared": ["celer", "sklearn-cd"], "logistic": ["liblinear", "snapml"]}.get(case.loss, [])
    return ["adelie", "adelie-path", *narrow, *special]
