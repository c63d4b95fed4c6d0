"""Distributed ADMM on PyTorch: the pooled fit of sharded data, certified by a duality gap."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without torch or scikit-learn.
_HOMES = {
    "ConvergenceWarning": "errors",
    "InputError": "errors",
    "PeerError": "errors",
    "LinearSVC": "estimators.classification",
    "LogisticRegression": "estimators.classification",
    "fit_path": "estimators.path",
    "ElasticNet": "estimators.regression",
    "GroupLasso": "estimators.regression",
    "HuberRegressor": "estimators.regression",
    "Lasso": "estimators.regression",
    "PoissonRegressor": "estimators.regression",
    "QuantileRegressor": "estimators.regression",
    "Ridge": "estimators.regression",
    "ElasticNetCV": "estimators.validation",
    "LassoCV": "estimators.validation",
    "LogisticRegressionCV": "estimators.validation",
    "load": "io.model_file",
    "save": "io.model_file",
    "MatrixFree": "terms.operators",
    "solve_consensus": "problems.consensus",
    "fit_module": "problems.module.fit",
    "solve_nonconvex": "problems.nonconvex",
    "QPResult": "problems.qp",
    "solve_qp": "problems.qp",
    "solve_sharing": "problems.sharing",
    "solve_two_block": "problems.two_block.solve",
    "LeastSquares": "terms.functions",
    "SmoothFunction": "terms.functions",
    "Result": "result",
    "Status": "result",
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
