"""The recipes for Spark and Ray, on local clusters. docs/clusters.md has the command that runs these."""

import os
import runpy
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression

import torchadmm
from benchmarks import cases, mllib

ROOT = Path(__file__).parents[1]
ROWS, ALPHA = 301, 0.01  # an odd number, so that equal shares would lose a row
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}

pytestmark = pytest.mark.clusters


def rows():
    """Sorted by class, so that no share is like the whole."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, 6)) * (rng.random((ROWS, 6)) < 0.6)
    y = (X[:, 0] - X[:, 1] + rng.standard_normal(ROWS) > 0).astype(float)
    return X[y.argsort()], np.sort(y)


def require_pooled(model, X, y, alpha=ALPHA, scale=1.0):
    pooled = LogisticRegression(C=1 / (alpha * len(y)), solver="newton-cholesky", tol=1e-12).fit(X / scale, y)
    case = cases.Case("", "logistic", X / scale, y, alpha, l1_ratio=0.0)
    optimum = case.objective(pooled.coef_, pooled.intercept_)
    assert model.result_.converged and model.distributed is False
    assert model.result_.objective == pytest.approx(optimum, rel=1e-6)  # which a lost row would change
    assert case.objective(model.coef_ * scale, model.intercept_) == pytest.approx(optimum, rel=1e-6)


@pytest.fixture(scope="module")
def spark():
    with mock.patch.dict(os.environ, LOOPBACK, PYSPARK_PYTHON=sys.executable):
        session = mllib.local_spark(2)
        yield session
        session.stop()


@pytest.fixture(scope="module")
def ray(tmp_path_factory):
    routes = Path("/proc/net/route")
    if not routes.exists() or len(routes.read_text().splitlines()) > 1:
        pytest.skip("Ray Train's store listens on every interface, so it runs only in a network namespace of its own")
    home = tmp_path_factory.mktemp("home")
    # Without this file Ray asks the clouds' metadata services where it is, even if it is to report nothing.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    alone = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # the second: probe no address
    with mock.patch.dict(os.environ, LOOPBACK | alone, HOME=str(home), RAY_worker_niceness="0"):
        assert "ray" not in sys.modules  # it reads those when it is imported
        import ray

        no_accelerators = {"num_gpus": 0, "resources": {"TPU": 0}}  # a TPU's details come from a metadata service too
        ray.init("local", num_cpus=3, include_dashboard=False, _node_ip_address="127.0.0.1", **no_accelerators)
        yield ray
        ray.shutdown()


@pytest.fixture(scope="module", params=["spark", "ray"])
def platform(request):
    return request.param, request.getfixturevalue(request.param)


@pytest.fixture
def fit(platform, tmp_path):
    """Fits the tables, a rank on each, by the platform's recipe."""
    name, cluster = platform
    recipe = runpy.run_path(str(ROOT / f"launch/on_{name}.py"))["fit"]

    def run(*tables):
        estimator = torchadmm.LogisticRegression(alpha=ALPHA, timeout=120)
        if name == "ray":
            return recipe(estimator, cluster.data.from_arrow(list(tables)), "label", len(tables))
        for number, table in enumerate(tables):
            pq.write_table(table, tmp_path / f"{number}.parquet")
        frames = [cluster.read.parquet(str(tmp_path / f"{number}.parquet")) for number in range(len(tables))]
        frame = cluster.createDataFrame(  # a union of frames would leave out one that has no rows
            cluster.sparkContext.parallelize([each.collect() for each in frames], len(frames)).flatMap(iter),
            frames[0].schema,
        )
        assert frame.rdd.glom().map(len).collect() == list(map(len, tables))
        return recipe(estimator, frame, "label")

    return run


@pytest.mark.parametrize("kinds", [(np.array, np.array), (sp.csr_matrix, sp.csr_matrix), (np.array, sp.csr_matrix)])
def test_vectors_give_the_pooled_model(fit, kinds):
    X, y = rows()
    model = fit(mllib.spark_table(kinds[0](X[:100]), y[:100]), mllib.spark_table(kinds[1](X[100:]), y[100:]))
    require_pooled(model, X, y)


def test_the_first_rank_may_have_no_rows(fit):
    X, y = rows()
    table = mllib.spark_table(sp.csr_matrix(X), y)
    require_pooled(fit(table[:0], table), X, y)


def test_the_ranks_agree_on_the_levels_of_text(fit):
    X, y = rows()
    town = np.where(np.arange(ROWS) % 3, "east", np.where(np.arange(ROWS) < 100, "north", "west"))
    table = pa.table({"x": X[:, 0], "town": town, "label": y})
    model = fit(table[:100], table[100:])
    require_pooled(model, np.column_stack([X[:, 0], town[:, None] == np.unique(town)]), y)
    assert (model.predict(table.drop_columns("label")) == y).mean() > 0.6


@pytest.mark.parametrize(("spoilt", "cause"), [(0, "rank 1.*an infinite number"), (1, "rank 1.*NaN")], ids=["X", "y"])
def test_bad_input_on_one_rank_is_the_callers_error(fit, spoilt, cause):
    X, y = data = rows()
    data[spoilt][200] = (np.inf, np.nan)[spoilt]
    with pytest.raises(torchadmm.InputError, match=cause):
        fit(mllib.spark_table(X[:100], y[:100]), mllib.spark_table(X[100:], y[100:]))


def test_the_script_saves_the_model_of_parquet_files(platform, tmp_path):
    X, y = rows()
    mllib.write(cases.Case("", "logistic", X, y, 0.0), tmp_path / "data")
    with mock.patch.object(sys, "argv", ["", str(tmp_path / "data"), "label", "2", str(tmp_path / "model")]):
        runpy.run_path(str(ROOT / f"launch/on_{platform[0]}.py"), run_name="__main__")
    require_pooled(torchadmm.load(tmp_path / "model"), X, y, 1e-3, X.std(axis=0))
