"""Distributed ADMM on PyTorch: the pooled fit of sharded data, certified by a duality gap."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without torch or scikit-learn.
_HOMES = {
    "ElasticNet": "estimators.regression",
    "ElasticNetCV": "estimators.validation",
    "LassoCV": "estimators.validation",
    "LogisticRegressionCV": "estimators.validation",
    "fit_path": "estimators.path",
    "GroupLasso": "estimators.regression",
    "HuberRegressor": "estimators.regression",
    "Lasso": "estimators.regression",
    "LinearSVC": "estimators.classification",
    "PoissonRegressor": "estimators.regression",
    "QuantileRegressor": "estimators.regression",
    "LogisticRegression": "estimators.classification",
    "Ridge": "estimators.regression",
    "ConvergenceWarning": "errors",
    "InputError": "errors",
    "LeastSquares": "problems.two_block.terms",
    "MatrixFree": "linalg.operators",
    "PeerError": "errors",
    "QPResult": "problems.qp",
    "Result": "result",
    "solve_nonconvex": "problems.nonconvex",
    "SmoothFunction": "problems.two_block.terms",
    "Status": "result",
    "fit_module": "problems.module.fit",
    "load": "io.model_file",
    "save": "io.model_file",
    "solve_consensus": "problems.consensus",
    "solve_qp": "problems.qp",
    "solve_sharing": "problems.sharing",
    "solve_two_block": "problems.two_block.solve",
}
_SUBMODULES = ("forcing", "methods", "penalties", "rates")

__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
