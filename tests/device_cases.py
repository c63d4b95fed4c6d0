"""Small uses of each public name, which can be run on any device. Each returns the numbers to compare."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator

import torchadmm as ta
from torchadmm import LeastSquares, methods, penalties


@dataclass(frozen=True)
class Place:
    """Where a case runs. Its data is either there already, or in the host's arrays."""

    device: str
    resident: bool = False

    def tensor(self, values):
        if sp.issparse(values):
            return torch.tensor(values.toarray()).to_sparse_csr().to(self.device)
        return torch.tensor(values, device=self.device)

    def data(self, values):
        return self.tensor(values) if self.resident else values

    @property
    def option(self):
        return {} if self.resident else {"device": self.device}

    def owned(self, *tensors):
        assert {tensor.device for tensor in tensors} == {torch.device(self.device)}
        return list(tensors)


class Case(NamedTuple):
    name: str  # the public one, whose object the function is given
    function: Callable
    tolerance: float
    first: bool  # of those for this name, so it runs with its data on the host too

    def run(self, place):
        values = self.function(attrgetter(self.name)(ta), place)
        return [value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value) for value in values]


CASES: dict[str, Case] = {}


def add(name, label, function, *, tolerance=1e-3, **options):
    first = all(case.name != name for case in CASES.values()) and not name.startswith("methods")
    CASES[f"{name} {label}".strip()] = Case(name, partial(function, **options), tolerance, first)


rng = np.random.default_rng(0)
X = rng.standard_normal((40, 6)) + 0.2
SPARSE = sp.csr_array(X * (abs(X) > 0.5))
SCORES = X @ [1.0, -1.0, 0.5, 0, 0, 0]
Y = SCORES + 0.5 * rng.standard_normal(40)
LABELS, CLASSES, COUNTS = (Y > 0).astype(int), np.digitize(Y, [-0.5, 0.8]), rng.poisson(np.exp(SCORES / 2))
TARGETS, WEIGHTS = np.c_[Y, Y**2, X[:, 3]], rng.uniform(0.5, 2, 40)
GROUPS, ZERO = np.arange(6) // 2, np.zeros(6)


def converged(result):
    assert result.converged, result.message
    return result


def _placed(place, options):
    return {name: place.data(value) if isinstance(value, np.ndarray) else value for name, value in options.items()}


def estimator(kind, place, *, X=X, y=Y, given=None, refit=None, **options):
    X, y, given = place.data(X), place.data(y), _placed(place, given or {})
    model = kind(**_placed(place, options), **place.option).fit(X, y, **given)
    if refit:
        model.set_params(warm_start=True, **refit).fit(X, y)
    outputs = [
        getattr(model, name)(X) for name in ("predict", "predict_proba", "decision_function") if name in dir(model)
    ]
    weights = given.get("sample_weight")
    return [converged(model.result_).objective, model.coef_, model.intercept_, model.score(X, y, weights), *outputs]


fit = partial(add, function=estimator, tolerance=5e-3)
WEIGHTED, LOGISTIC = {"sample_weight": WEIGHTS}, {"y": LABELS, "alpha": 0.05, "l1_ratio": 0.5}
fit("Lasso", "", alpha=0.1, given=WEIGHTED, penalty_factors=np.linspace(0, 2, 6))
fit("Lasso", "sparse", X=SPARSE, alpha=0.1, positive=True, standardize=True)
fit("Lasso", "targets", y=TARGETS, alpha=0.1)
fit("Lasso", "warm", alpha=0.1, refit={"alpha": 0.05})
fit("Ridge", "", y=TARGETS)
fit("Ridge", "wide", X=X.T.copy(), y=Y[:6])
fit("ElasticNet", "", alpha=0.1, bounds=(-0.5, 0.5))
fit("GroupLasso", "", alpha=0.2, groups=GROUPS, group_weights=np.array([1.0, 2.0, 1.0]))
fit("HuberRegressor", "", alpha=0.05)
fit("QuantileRegressor", "", alpha=0.3, l1_ratio=0.2, tol=1e-2)
fit("PoissonRegressor", "", y=COUNTS, alpha=0.1, given={"offset": np.log(WEIGHTS)})
fit("CoxRegressor", "", y=-Y.round(), alpha=0.1, shards=2, given={"event": WEIGHTS > 0.8, "strata": np.arange(40) % 3})
fit("CoxRegressor", "errors", X=np.c_[X, np.ones(40)], y=-Y, alpha=0, standard_errors="sandwich")
fit("LinearSVC", "", y=LABELS, alpha=0.5, tol=1e-2)
fit("LogisticRegression", "", **LOGISTIC, class_weight="balanced", given=WEIGHTED)
fit("LogisticRegression", "classes", y=CLASSES, alpha=0.1)
fit("LogisticRegression", "float32", **LOGISTIC, X=X.astype(np.float32), tol=1e-3)
fit("LogisticRegression", "sparse", **LOGISTIC, X=SPARSE, shards=2, tol=1e-2)
for solver, metric in {"lbfgs": "nystrom", "pcg": "full", "cholesky": "scalar", "sketch": "diagonal"}.items():
    fit("LogisticRegression", solver, **LOGISTIC, x_solver=solver, metric=metric, tol=1e-2, private=solver == "sketch")
fit("LassoCV", "", alphas=3, cv=2, given={"groups": np.arange(40) % 4})
fit("ElasticNetCV", "", alphas=np.array([0.3, 1e-2, 1e-4]), cv=2, given=WEIGHTED)
fit("LogisticRegressionCV", "", y=LABELS, alphas=[0.3], cv=2, tol=1e-3)


def path(fit_path, place, kind, y):
    found = fit_path(kind(l1_ratio=0.8, tol=1e-3, **place.option), place.data(X), place.data(y), alphas=2)
    return [found.alphas, found.coefs, found.intercepts, *(converged(each).objective for each in found.results)]


add("fit_path", "", path, kind=ta.ElasticNet, y=Y)
add("fit_path", "huber", path, kind=ta.HuberRegressor, y=Y)


def saved(save, place):
    model = ta.Lasso(alpha=0.2, penalty_factors=place.data(np.arange(6.0)), device=place.device).fit(
        place.data(X), place.data(Y)
    )
    with TemporaryDirectory() as folder:
        save(model, Path(folder, "model.safetensors"))
        loaded = ta.load(Path(folder, "model.safetensors"))
    return [loaded.coef_, loaded.predict(place.data(X)), loaded.result_.x]


add("save", "", saved)


def logistic_loss(place, rows=slice(None)):
    signed = place.tensor((X * (2 * LABELS - 1)[:, None])[rows])
    return lambda w: torch.nn.functional.softplus(-signed @ w).sum() / 40 + w.square().sum() / 20


def squares(place, rows=slice(None), matrix=X):
    return LeastSquares(place.data(matrix[rows] / 6), place.data(Y[rows] / 6))


def consensus(solve, place, *, loss=logistic_loss, **options):
    losses = [loss(place, slice(k, None, 2)) for k in range(2)]
    result = solve(losses, place.tensor(ZERO), **{"penalty": penalties.L1(0.05), "tol": 1e-2, **options})
    assert result.converged or result.n_iter == options["max_iter"]
    return [result.objective, *place.owned(result.x)]


add("solve_consensus", "", consensus, loss=squares)
add("solve_consensus", "autograd", consensus, x_solver="pcg", metric="nystrom", max_iter=2)
add("solve_consensus", "prox", consensus, loss=squares, penalty=penalties.Simplex(), x_solver="cholesky")


def two_block(solve, place, *, f=squares, g=None, x0=ZERO, solver=None, **options):
    g = g or penalties.L1(0.1)
    options = {"tol": 1e-2, **_placed(place, options)}
    result = solve(f(place), g, place.tensor(x0), **options)
    assert solver in (None, result.x_solver) and (result.converged or result.n_iter == options["max_iter"])
    means = [result.x_mean, result.z_mean] if options.get("ergodic") else []
    return [result.objective, *place.owned(result.x, result.z, result.y, *means)[:2]]


def near(values):
    return lambda place: LeastSquares(1, place.data(values))


def differences(x, wrap=False):
    return torch.cat([(x.roll(1, axis) - x if wrap else x.diff(dim=axis)).flatten() for axis in range(x.ndim)])


STEPS, IMAGE = np.repeat([0.0, 2.0, 1.0], 8) + 0.1 * X[:24, 0], np.kron(X[:2, :2], np.ones((24, 22)))
SMOOTH, RAMP = penalties.L2(0.1), np.linspace(1, 2, 44)
block = partial(add, "solve_two_block", function=two_block, tolerance=5e-3)
block("", M=np.eye(6)[:4] + 0.1, c=np.full(4, 0.1), z0=np.zeros(4), y0=np.zeros(4), ergodic=True, solver="cholesky")
block("band", f=near(STEPS), x0=STEPS, M=torch.diff, solver="banded_cholesky")
block("dct", f=near(IMAGE), g=SMOOTH, x0=IMAGE, M=differences, solver="dct")
block("fft", f=near(IMAGE), g=SMOOTH, x0=IMAGE, M=partial(differences, wrap=True), solver="fft")
GRID = sp.vstack([sp.kron(sp.eye(48), np.diff(np.eye(44), axis=0)), sp.kron(np.diff(np.eye(48), axis=0), sp.eye(44))])
UNEVEN = sp.csr_array(sp.diags_array(rng.uniform(1, 2, GRID.shape[0])) @ GRID)
block("sparse", f=near(IMAGE), g=SMOOTH, x0=IMAGE.ravel(), M=UNEVEN, solver="sparse_ldl")
block(
    "stencil", f=near(IMAGE), g=SMOOTH, x0=IMAGE, M=lambda x: differences(x * x.new_tensor(RAMP)), solver="sparse_ldl"
)
block("lifted", f=lambda place: (squares(place), penalties.NonNegative()), M=torch.diff, solver="cholesky")
block("both smooth", f=lambda place: (squares(place), penalties.L1(0.1)), g=torch.linalg.norm, x0=ZERO + 1, max_iter=2)
block("autograd", f=logistic_loss, g=penalties.GroupL2(0.1, GROUPS))
block("scipy", M=aslinearoperator(X[:3]), g=penalties.L2Ball(0.5), max_iter=2)
block("offset", f=near(STEPS + 1e6), x0=STEPS, M=torch.diff)
block("float32", x0=ZERO.astype(np.float32), g=penalties.NuclearNorm(0.1), N=lambda z: -z.flatten(), z0=np.eye(2, 3))


def preset(make, place, **options):
    return two_block(ta.solve_two_block, place, method=make(**_placed(place, options)), rho=1.0, max_iter=2)


def assembled(Step, place):
    return preset(partial(methods.Method, x=Step(model="hessian", proximal=lambda k, x: 1 / k**2)), place)


for name in "exact", "gradient_descent", "linearized_gradient", "linearized", "pdhg", "over_relaxed", "prox_linear":
    add(f"methods.{name}", "", preset)
add("methods.gradient_step", "", preset)
add("methods.nysadmm", "", preset, rank=3)
add("methods.sketch_and_solve", "", preset, rank=6)
add("methods.sketch_and_solve", "newton", preset, rank=20, sketch="newton")
add("methods.proximal", "", preset, theta=0.1 * np.eye(6), psi=0.1)
add("methods.generalized", "", preset, P=0.1 * np.eye(6), dual_step=1.05)
add("methods.Method", "", preset, x=methods.Step(solver="lbfgs", forcing="residual"))
add("methods.Step", "", assembled)


def given_derivatives(SmoothFunction, place, part):
    A, b = place.tensor(X / 6), place.tensor(Y / 6)
    parts = {"gradient": lambda x: A.T @ (A @ x - b), "hessian": lambda x: place.data(X.T @ X / 36)}
    parts["hessian_root"] = lambda x: A
    function = SmoothFunction(lambda x: (A @ x - b).square().sum() / 2, **{part: parts[part]})
    return two_block(ta.solve_two_block, place, f=lambda place: function, max_iter=2)


def matrix_free(MatrixFree, place):
    A = place.tensor(X[:3])
    return two_block(ta.solve_two_block, place, M=MatrixFree(A.matmul, A.T.matmul), max_iter=2)


def sparse_squares(LeastSquares, place):
    return two_block(
        ta.solve_two_block, place, f=lambda place: LeastSquares(place.data(SPARSE / 6), place.data(Y / 6)), max_iter=2
    )


for part in "hessian", "gradient", "hessian_root":
    add("SmoothFunction", part, given_derivatives, part=part)
add("MatrixFree", "", matrix_free)
add("LeastSquares", "", sparse_squares)


def sharing(solve, place):
    sites, starts = [place.data(X[:, :3] / 6), place.data(SPARSE[:, 3:] / 6)], [place.tensor(ZERO[:3])] * 2
    result = converged(solve(penalties.L2(1.0), LeastSquares(1, place.data(Y / 6)), starts, A=sites, tol=0.05))
    return [result.objective, *place.owned(result.x, result.z, result.y)]


add("solve_sharing", "", sharing)


def quadratic(solve, place, *, lower):
    P, A = place.data(X.T @ X), place.data(sp.csr_array(np.r_[np.eye(6), np.ones((1, 6))]))
    result = solve(P, place.tensor(-X.T @ Y), A, place.data(np.r_[ZERO, lower]), place.data(np.r_[ZERO + 0.5, 4]))
    assert result.status == ("converged" if lower < 3 else "primal_infeasible")
    return place.owned(result.x, result.y) if result.converged else place.owned(result.certificate)


add("solve_qp", "", quadratic, lower=1.0)
add("solve_qp", "infeasible", quadratic, lower=3.5)


def nonconvex(solve, place, *, split=False, **options):
    design, y, A = place.tensor(X), place.tensor(Y), np.ones((1, 6))
    A = [place.data(A[:, :3]), place.data(sp.csr_array(A[:, 3:]))] if split else place.data(A)
    start, b = place.tensor(ZERO + 0.1), place.data(np.ones(1))
    result = converged(solve(lambda x: (design @ x - y).square().log1p().mean(), start, A, b, **options))
    return [result.objective, *place.owned(result.x, result.y, result.residual)[:2]]


MIXED = [penalties.GroupL2(0.1, [0, 0, 1]), penalties.L2Ball(0.5)]
add("solve_nonconvex", "", nonconvex, penalty=penalties.Box(0, 0.5), tol=1e-2)
add("solve_nonconvex", "blocks", nonconvex, split=True, blocks=[3, 3], penalty=MIXED, tol=0.1)
add("solve_nonconvex", "published", nonconvex, rho=0.2, x_solver="accelerated", tol=0.1)


def module(fit_module, place, *, layers=(), loader=False, **options):
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        network = torch.nn.Sequential(*(layer() for layer in layers), torch.nn.Linear(6, 1)).double().to(place.device)
    clients = [(place.data(X[k::2]), place.data(Y[k::2, None])) for k in range(2)]
    if loader:
        sets = [torch.utils.data.TensorDataset(*map(torch.as_tensor, client)) for client in clients]
        clients = [torch.utils.data.DataLoader(each, batch_size=10) for each in sets]
    result = fit_module(network, torch.nn.MSELoss(), clients, **options)
    assert result.converged or result.n_iter == options["max_iter"]
    return [result.objective, *place.owned(*network.state_dict().values())]


SGD = {"optimizer": partial(torch.optim.SGD, lr=0.05, momentum=0.5), "local_steps": 2, "max_iter": 2}
add("fit_module", "", module, penalty=penalties.L1(0.05), tol=1e-2)
add("fit_module", "optimiser", module, layers=[partial(torch.nn.BatchNorm1d, 6)], **SGD)
add("fit_module", "loader", module, loader=True, **SGD)


def prox(kind, place, *, arguments=(), **options):
    penalty = kind(*_placed(place, dict(enumerate(arguments))).values(), **_placed(place, options))
    v, steps = place.tensor(X[:4]), [0.5, place.tensor(np.array(0.5))]
    steps += [place.tensor(abs(X[4:8]))] if penalty.takes_step_vector else []
    points = [penalty.prox(v, step) for step in steps]
    return place.owned(*points, penalty.value(points[0]))


EACH = np.linspace(0.1, 1, 6)
for name, arguments in {
    "L1": [EACH],
    "L2": [EACH],
    "ElasticNet": [0.3, EACH],
    "Box": [-EACH, 0.5],
    "NonNegative": [],
    "GroupL2": [EACH[:3], GROUPS],
    "Simplex": [2.0],
    "NuclearNorm": [2.0],
    "Custom": [lambda v, step: v / (1 + step)],
}.items():
    add(f"penalties.{name}", "", prox, tolerance=1e-12, arguments=arguments)
add("penalties.NuclearNorm", "by the svd", prox, tolerance=1e-12, arguments=[1e-4])
add("penalties.L2Ball", "", prox, tolerance=1e-12, center=EACH)


def rate(function, place, **options):
    """Its arguments are the scalars that a user's eigenvalues and norms come as."""
    found = function(**{name: place.data(np.array(value)) for name, value in options.items()})
    return [found.bound(place.data(np.array(1.0)), 6, x_errors=place.data(EACH)) if hasattr(found, "bound") else found]


CURVATURES = {"strong_convexity": 1.0, "smoothness": 10.0}
add("rates.best_rho", "", rate, **CURVATURES)
add("rates.deng_yin_rate", "", rate, rho=2.0, **CURVATURES)
add("rates.linear_certificate", "", rate, rho=2.0, **CURVATURES)
add("rates.sublinear_certificate", "", rate, rho=2.0, smoothness=10.0)
