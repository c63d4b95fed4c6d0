"""Model files, and the storage under them."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch
from sklearn.model_selection import KFold

import torchadmm as package
from tests.commands import design, houses, torchadmm
from torchadmm import InputError, forcing, storage

X, Y = design(houses()), houses().price.to_numpy()
VERSION_1 = Path(__file__).parent / "fixtures/model-v1.safetensors"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.fixture(scope="module")
def lasso():
    return package.Lasso(alpha=0.1).fit(X, Y)


def assert_same(loaded, model):
    assert type(loaded) is type(model)
    for name, value in vars(model).items():
        found = getattr(loaded, name)
        if name == "result_":
            assert torch.equal(found.x, value.x) and found.status is value.status
            found, value = ({**vars(result), "x": None} for result in (found, value))
        np.testing.assert_equal(found, value, err_msg=name)
        assert getattr(found, "dtype", None) == getattr(value, "dtype", None), name


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Ridge", {"bounds": (-np.inf, np.arange(5.0)), "penalty_factors": [0, 1, 1, 1, 2]}),
        ("ElasticNet", {"forcing": forcing.Power(exponent=3), "x_solver": "lbfgs"}),
        ("GroupLasso", {"groups": [[0, 1], [2, 3, 4]]}),
        ("HuberRegressor", {"delta": 2.0}),
        ("QuantileRegressor", {"quantile": 0.3}),
        ("PoissonRegressor", {}),
        ("LinearSVC", {"class_weight": {0: 2.0}}),
        ("LassoCV", {"cv": 2, "alphas": 3}),
        ("LogisticRegressionCV", {"cv": 2, "alphas": [0.1, 0.01]}),
    ],
)
def test_an_estimator_comes_back_whole(path, name, options):
    model = getattr(package, name)(**options).fit(X, np.digitize(Y, [-1, 2]))
    package.save(model, path)
    with torch.device("meta"):
        loaded = package.load(path)
    assert_same(loaded, model)
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))


@pytest.mark.parametrize(
    "labels",
    [
        np.array([False, True]),
        np.array([2**63, 2**63 + 1], dtype=np.uint64),
        np.array([-1, 1], dtype=np.float32),
        np.array(["né", "猫"]),
        np.array(["no", "yes"], dtype=object),
        np.array(["2024-01-01", "2025-01-01"], dtype="datetime64[D]"),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_keep_their_dtype(path, labels):
    package.save(package.LogisticRegression().fit(X, labels[(Y > 0).astype(int)]), path)
    np.testing.assert_array_equal(package.load(path).classes_, labels, strict=True)


def test_a_sparse_path_is_stored_sparsely(path):
    model = package.LassoCV(cv=2, alphas=2).fit(X, Y)
    model.coef_path_ = np.eye(300)
    package.save(model, path)
    assert path.stat().st_size < model.coef_path_.nbytes / 10
    assert_same(package.load(path), model)


def test_what_belongs_to_the_run_is_left_out(path):
    model = package.LassoCV(cv=KFold(2), alphas=2, callback=lambda row: None).fit(X, Y)
    with pytest.warns(UserWarning, match="cv is a KFold"):
        package.save(model, path)
    assert package.load(path).get_params() == package.LassoCV(alphas=2).get_params()


def test_a_refit_on_other_features_drops_the_schema(path):
    package.save(package.load(VERSION_1).set_params(class_weight=None).fit(X.to_numpy(), Y > 0), path)
    assert package.load(path).schema_.columns == ()


def test_version_1_still_opens(tmp_path):
    model = package.load(VERSION_1)
    assert (type(model), model.l1_ratio, model.classes_.tolist()) == (package.LogisticRegression, 1, ["cheap", "dear"])
    assert model.result_.converged and model.result_.history and model.cv_losses_.shape == (2, 2)
    (tmp_path / "new.csv").write_text("town,age,area\nwest,,0.5\n")
    label, _, probability = torchadmm("predict", VERSION_1, tmp_path / "new.csv").out.split()[1].split(",")
    assert (label, float(probability)) == ("dear", pytest.approx(0.9297918911246028, rel=1e-12))


def test_names_beyond_the_cap_on_the_header_are_saved(path):
    names = [f"{column} {'é' * 3_000_000}" for column in X]  # 21 MB each, as the header would spell them
    model = package.Lasso(alpha=0.1).fit(X.set_axis(names, axis=1), Y)
    package.save(model, path)
    assert_same(package.load(path), model)


def test_long_content_is_a_tensor_under_the_same_checksum(path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_HEADER_CONTENT", 100)
    model = package.GroupLasso(groups=[np.array([0, 1]), np.array([2, 3, 4])]).fit(X, Y)
    package.save(model, path)
    assert not [name for name in safetensors.numpy.load_file(path) if name.startswith("groups")]
    np.testing.assert_array_equal(package.load(path).predict(X), model.predict(X))
    assert b"GroupLasso" in safetensors.numpy.load_file(path)["content"].tobytes()
    path.write_bytes(path.read_bytes().replace(b"GroupLasso", b"ElasticNet"))
    with pytest.raises(InputError, match="checksum"):
        package.load(path)


def test_only_a_fitted_estimator_is_saved(path):
    for model, cause in ((package.Lasso(), "not fitted"), (KFold(), "own estimators")):
        with pytest.raises(InputError, match=cause):
            package.save(model, path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "No such file"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), "cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8] + b"12345678"), "checksum"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"Lasso", b"Ridge")), "checksum"),
        (lambda path: torch.save({"coef": torch.ones(2)}, path), "not a torchadmm model"),
        (lambda path: safetensors.numpy.save_file({"coef_": np.ones(2)}, path), "another program's"),
        (lambda path: storage.write(path, {}, {}, kind="checkpoint", version=1), "a torchadmm checkpoint"),
        (lambda path: storage.write(path, {}, {}, kind="model", version=6), "version 6.*upgrade"),
        (lambda path: storage.write(path, {}, {"class": "save"}, kind="model", version=1), "no estimator 'save'"),
    ],
)
def test_a_wrong_file_is_explained(path, lasso, spoil, cause):
    package.save(lasso, path)
    spoil(path)
    with pytest.raises(InputError, match=cause):
        package.load(path)


def test_a_full_disk_keeps_the_old_file(path, lasso, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="the disk is full"):
        package.save(lasso, path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


def test_saving_keeps_a_link_and_the_permissions(path, lasso):
    path.touch(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    package.save(lasso, link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_same(package.load(path), lasso)
