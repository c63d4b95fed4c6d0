"""`help` describes every argument and attribute of every public name."""

import inspect
import re
import subprocess
import sys

import pytest

import torchadmm
from tests.fixtures import surface

MODULES = torchadmm, torchadmm.penalties, torchadmm.forcing, torchadmm.methods, torchadmm.rates
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
    and not (inspect.isclass(value) and issubclass(value, BaseException | torchadmm.Status))
}
ESTIMATORS = [value for value in PUBLIC.values() if hasattr(value, "fit")]


def undescribed(thing, names):
    """A description is an entry of a section or, in a docstring that has no sections, prose that quotes the name."""
    text = inspect.getdoc(thing)
    pattern = r"^{}( : .*)?\n    \S" if "\n-----" in text else r"`{}[`(]"
    return [name for name in names if name != "self" and not re.search(pattern.format(name), text, re.MULTILINE)]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_field_is_described(name):
    assert not undescribed(PUBLIC[name], inspect.signature(PUBLIC[name]).parameters)


def test_every_kind_of_result_is_public():
    assert {type(result) for result in surface.results().values()} <= set(PUBLIC.values())


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_lists_its_models_arguments_first(kind):
    parameters = inspect.signature(kind).parameters
    assert next(iter(parameters)) in ("alpha", "alphas", "l1_ratio")
    assert {parameter.kind.name for parameter in parameters.values()} == {"KEYWORD_ONLY"}
    assert re.findall(r"^(\w+) : default=", inspect.getdoc(kind), re.MULTILINE) == list(parameters)
    assert not undescribed(kind.fit, inspect.signature(kind.fit).parameters)


@pytest.mark.parametrize("model", [torchadmm.Lasso(), torchadmm.LogisticRegressionCV(alphas=[0.1], cv=2)])
def test_every_fitted_attribute_is_described(model):
    model.fit([[0.0], [1.0], [2.0], [3.0]], [0, 1, 0, 1])
    assert not undescribed(type(model), [name for name in vars(model) if name.endswith("_")])


def test_the_package_loads_without_docstrings():
    code = "import torchadmm; print(torchadmm.Iteration(iteration=0).iteration, torchadmm.rates.best_rho.__doc__)"
    assert subprocess.check_output([sys.executable, "-OO", "-B", "-c", code], text=True).split() == ["0", "None"]
