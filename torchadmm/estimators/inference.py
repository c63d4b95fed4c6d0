"""A fit with standard errors, and the models that cannot have them."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchadmm.driver.checkpoint import run_resumably
from torchadmm.errors import InputError
from torchadmm.estimators.summary import COLLINEAR, CONSTANT, INTERCEPT, REFERENCE, Inference, Summary, Term
from torchadmm.io.model_file import schema_of
from torchadmm.problems.linear.covariance import standard_errors
from torchadmm.problems.linear.expansion import LARGEST_EXPANSION
from torchadmm.terms.cox import Cox
from torchadmm.terms.losses import Logistic, Multinomial, Poisson, Squared

if TYPE_CHECKING:
    from torchadmm.estimators.base import LinearEstimator, Task

ATTRIBUTES = ("coef_se_", "intercept_se_", "inference_")
_LIKELIHOODS = (Squared, Logistic, Poisson, Cox)


class MissingErrorsWarning(UserWarning):
    """A fit has converged, and yet some of its terms have no standard error."""


def wanted(option: Any) -> bool:
    if not (isinstance(option, bool | np.bool_) or (isinstance(option, str) and option == "sandwich")):
        raise InputError(f"standard_errors must be True, False or 'sandwich'; got {option!r}.")
    return bool(option)


def fit_with_errors(estimator: LinearEstimator, task: Task) -> None:
    """Collective. By the general solver, as the errors need the rows, and its coordinates keep all digits."""
    if reason := _obstacle(estimator, task):  # which depends only on what the ranks have agreed on
        raise InputError(f"standard_errors {reason}")
    problem = estimator._next_problem(estimator._prepare(task.rows, task), estimator.alpha, task, [])
    problem.start = estimator._warm_start(task)
    run = run_resumably(problem, task.call, task.comm, problem.data.mean.device)
    sandwich, usable = estimator.standard_errors == "sandwich", problem.usable.cpu().numpy()
    facts = Inference(sandwich=sandwich, intercept=bool(estimator.fit_intercept))
    values = np.full(len(usable), np.nan)
    if problem.outcome(run).converged:
        weight = task.rows.all_weights().sum()
        found = standard_errors(problem.data, run.state.best.z, problem.usable, weight, sandwich, task.comm)
        reasons = dict.fromkeys(np.flatnonzero(~usable[:-1]).tolist(), CONSTANT)
        reasons |= dict.fromkeys(found.collinear.nonzero()[:, 0].tolist(), COLLINEAR)
        facts, freedom = (
            replace(facts, observations=found.observations, reasons=reasons),
            found.observations - found.rank,
        )
        if freedom <= 0 and (sandwich or task.loss.quadratic):  # both rest on residuals
            facts = replace(facts, failure=f"{found.observations:g} rows leave {found.rank} parameters no residuals")
        else:
            values = found.values.cpu().numpy()
            facts = replace(facts, degrees_of_freedom=freedom if task.loss.quadratic and not sandwich else None)
    else:
        facts = replace(facts, failure=f"the fit did not converge ({run.status})")
    facts = replace(facts, reasons=facts.reasons | dict.fromkeys(task.references, REFERENCE))
    estimator._adopt(problem.outcome(run))
    intercept = float(values[-1]) if facts.intercept else 0.0
    estimator.coef_se_, estimator.inference_ = values[:-1].reshape(estimator.coef_.shape).copy(), facts
    estimator.intercept_se_ = np.array([intercept]) if np.ndim(estimator.intercept_) else intercept


def warn_of_missing_errors(estimator: LinearEstimator, stacklevel: int) -> None:
    if hasattr(estimator, "inference_") and estimator.result_.converged and (text := summarise(estimator).warning):
        warnings.warn(text, MissingErrorsWarning, stacklevel=stacklevel)


def summarise(estimator: LinearEstimator) -> Summary:
    if not hasattr(estimator, "inference_"):
        raise InputError("this model has no standard errors: fit it with alpha=0 and standard_errors=True.")
    facts, schema = estimator.inference_, schema_of(estimator)
    names = [*(name if schema.columns else f"x{name}" for name in schema.feature_names), INTERCEPT]
    estimates = np.append(estimator.coef_, estimator.intercept_).tolist()
    errors = np.append(estimator.coef_se_, estimator.intercept_se_).tolist()
    order = [len(names) - 1] * facts.intercept + list(range(len(names) - 1))
    terms = [Term.of(estimates[j], errors[j], facts.reasons.get(j, "")) for j in order]
    return Summary([names[j] for j in order], terms, facts)


def _obstacle(estimator: LinearEstimator, task: Task) -> str | None:
    (factors, bounds), outputs = estimator._factors_and_bounds(), len(task.rows.targets)
    if type(task.loss) is Multinomial:
        return f"serves a logistic model of two classes, and y has {outputs}."
    if type(task.loss) not in _LIKELIHOODS:
        return f"serves squared, logistic, Poisson and Cox models, and {type(estimator).__name__} is none of them."
    if outputs > 1:
        return f"serves one target, and y has {outputs}: fit them one at a time."
    if estimator.alpha > 0 and (factors is None or factors.any()):
        return (
            f"needs an unpenalised model, and alpha is {estimator.alpha:g}. A penalty biases the estimates, so the "
            "intervals and p-values would be wrong. Set alpha=0."
        )
    if bounds is not None and np.isfinite(bounds).any():
        return "cannot be used with bounds or positive=True, as an estimate that a bound may stop is not normal."
    if getattr(estimator, "class_weight", None) is not None:
        return "cannot be used with class_weight, as the errors would count its weights as rows that were observed."
    if estimator.private:
        return "needs the pooled Hessian, and private=True lets none leave a worker."
    if (count := estimator.n_features_in_) > LARGEST_EXPANSION:
        return f"inverts the Hessian, so it takes at most {LARGEST_EXPANSION:,} features; X has {count:,}."
    return None
