import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

from torchadmm import InputError, LeastSquares, methods, rates, solve_consensus, solve_two_block
from torchadmm.forcing import FixedSteps, Geometric
from torchadmm.methods import Method, Step
from torchadmm.penalties import L1

pytestmark = pytest.mark.filterwarnings("ignore::torchadmm.ConvergenceWarning")  # runs have a fixed length

SETTINGS = [(10, 1, 1), (10, 3, 1.8), (100, 0.5, 1.5), (100, 400, 0.5), (1e6, 1e3, 1.99), (1.5, 1, 1.2)]


def printed_inequality(lyapunov, rate, a, f_supply, g_supply):
    """The left side of Zhou and Pan's (19) and (27), from their matrices (15)."""
    dynamics = np.array([[1, 1 - a, a, -1], [0, 0, 0, 1]])
    f_output = np.array([[-1, 1, -1, 0], [0, 0, 1, 0]])
    supply = f_output.T @ f_supply @ f_output + dynamics.T @ g_supply @ dynamics
    return dynamics.T @ lyapunov @ dynamics - np.pad(rate**2 * lyapunov, (0, 2)) - supply


def scalar_admm(f_curvature, g_curvature, z, y, rho, a, x_errors, z_errors, generator):
    """Many runs at once on ½·f_curvature·x² + ½·g_curvature·z², whose steps miss by exactly the errors given."""
    for x_error, z_error in zip(x_errors, z_errors, strict=True):
        x_sign, z_sign = generator.choice([-1, 1], (2, len(z)))
        x = (rho * z - y) / (rho + f_curvature) + x_sign * np.sqrt(2 * x_error / (rho + f_curvature))
        message = y + rho * (a * x + (1 - a) * z)
        z = message / (rho + g_curvature) + z_sign * np.sqrt(2 * z_error / (rho + g_curvature))
        y = message - rho * z
        yield x, z, y


def test_deng_and_yin_print_the_same_rate_for_their_elastic_net():
    assert round(rates.deng_yin_rate(strong_convexity=0.2, smoothness=100.2, rho=100), 3) == 0.996


@pytest.mark.parametrize(
    "rate", [rates.deng_yin_rate, lambda **constants: rates.linear_certificate(relaxation=1.5, **constants).rate]
)
def test_best_rho_minimises_the_rate(rate):
    constants = {"strong_convexity": 2, "smoothness": 50, "singular_values": (0.5, 3)}
    found = minimize_scalar(lambda log: rate(rho=math.exp(log), **constants), bounds=(-5, 5))
    assert rates.best_rho(**constants) == pytest.approx(math.exp(found.x), rel=1e-3)


def test_best_rate_is_that_of_deng_and_yins_equation_3_16():
    constants = {"strong_convexity": 2, "smoothness": 50, "singular_values": (0.5, 3)}
    assert rates.deng_yin_rate(rho=rates.best_rho(**constants), **constants) == pytest.approx(1 / (1 + 1 / (6 * 5)))


@pytest.mark.parametrize(("kappa", "rho", "a"), SETTINGS)
def test_linear_certificate_satisfies_the_printed_inequality(kappa, rho, a):
    proof = rates.linear_certificate(strong_convexity=1, smoothness=kappa, rho=rho, relaxation=a)
    sector = np.array([[2 * kappa / rho**2, -(1 + kappa) / rho], [-(1 + kappa) / rho, 2]])
    f_multiplier, g_multiplier = proof.multipliers
    form = printed_inequality(proof.lyapunov, proof.rate, a, f_multiplier * sector, g_multiplier * (np.eye(2) - 1))
    assert min(f_multiplier, g_multiplier, *np.linalg.eigvalsh(proof.lyapunov)) > 0
    assert np.linalg.eigvalsh(form).max() < 1e-12


@pytest.mark.parametrize(("kappa", "rho", "a"), SETTINGS)
def test_no_better_linear_rate_exists(kappa, rho, a):
    """Some quadratic in the class converges at exactly the certified rate."""
    f_curvature, g_curvature = np.array([1, 1, kappa, kappa]), np.array([0, 1e18, 0, 1e18])
    run = scalar_admm(
        f_curvature, g_curvature, np.ones(4), np.ones(4), rho, a, [0] * 3, [0] * 3, np.random.default_rng(0)
    )
    *_, before, after = (np.hypot(z, y / rho) for _, z, y in run)
    proof = rates.linear_certificate(strong_convexity=1, smoothness=kappa, rho=rho, relaxation=a)
    assert (after / np.maximum(before, 1e-9)).max() == pytest.approx(proof.rate, rel=1e-9)


@pytest.mark.parametrize(("kappa", "rho", "a"), SETTINGS)
def test_sublinear_certificate_satisfies_the_inequality_where_theorem_11_does_not(kappa, rho, a):
    supplies = np.array([[0, -0.5], [-0.5, rho / (2 * kappa)]]), (np.eye(2) - 1) / 2
    proof = rates.sublinear_certificate(smoothness=kappa, rho=rho, relaxation=a)
    assert np.linalg.eigvalsh(printed_inequality(proof.lyapunov, 1, a, *supplies)).max() < 1e-12
    assert (np.linalg.eigvalsh(printed_inequality(np.eye(2) / 2, 1, a, *supplies)).max() < 1e-12) == (a == 1)


@pytest.mark.parametrize(("kappa", "rho", "a"), [*SETTINGS, (1, 1, 1)])
@pytest.mark.parametrize(("distance", "x_error", "z_error"), [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0.1, 0.1)])
def test_bounds_hold_when_every_step_uses_its_whole_error(kappa, rho, a, distance, x_error, z_error):
    generator, runs, k = np.random.default_rng(0), 2000, np.arange(1, 13)
    f_curvature, g_curvature = kappa ** generator.random(runs), rho * 10 ** generator.uniform(-3, 3, runs)
    angle = generator.uniform(0, 2 * np.pi, runs)
    errors = {"x_errors": x_error / k**3, "z_errors": z_error / k**3}
    start = distance * np.cos(angle), distance * rho * np.sin(angle)
    run = scalar_admm(f_curvature, g_curvature, *start, rho, a, *errors.values(), generator)
    x, z, y = np.array(list(run)).transpose(1, 2, 0)

    linear = rates.linear_certificate(strong_convexity=1, smoothness=kappa, rho=rho, relaxation=a)
    assert (np.hypot(z, y / rho) <= linear.bound(distance, len(k), **errors)).all()
    gaps = (f_curvature[:, None] * (x.cumsum(1) / k) ** 2 + g_curvature[:, None] * (z.cumsum(1) / k) ** 2) / 2
    sublinear = rates.sublinear_certificate(smoothness=kappa, rho=rho, relaxation=a)
    assert (gaps <= sublinear.bound(distance, len(k), **errors)).all()


def test_linear_bound_follows_the_slower_of_the_rate_and_the_errors():
    proof = rates.linear_certificate(strong_convexity=1, smoothness=9, rho=3)
    for decay in (0.5, 0.9):
        bound = proof.bound(1, 300, x_errors=decay ** (2 * np.arange(300)))
        assert bound[-1] / bound[-2] == pytest.approx(max(decay, 0.75))
    assert np.isfinite(proof.bound(1, 100_000, x_errors=1e-6)).all()


class Lasso:
    """½‖Ax − b‖² + ‖z‖₁ subject to Mx = z, built around a known solution."""

    def __init__(self, rows):
        generator = np.random.default_rng(0)
        self.A = generator.normal(size=(rows, 8)) / 2
        self.M = np.eye(8) + generator.normal(size=(8, 8)) / 10
        self.z = np.array([2.0, -1, 0, 0, 0, 0, 0, 0])
        # y* is in ∂‖z*‖₁, and Mᵀy* = Aᵀ(b − Ax*): bend A's first row so that the second holds for a residual of e₁.
        self.y = np.array([1, -1, *generator.uniform(-0.9, 0.9, 6)])
        self.A[0] = self.M.T @ self.y
        self.b = self.A @ np.linalg.solve(self.M, self.z) + np.eye(rows)[0]
        curvatures, singular = np.linalg.eigvalsh(self.A.T @ self.A), np.linalg.svd(self.M, compute_uv=False)
        self.strong_convexity = curvatures[0]
        self.constants = {"smoothness": curvatures[-1], "singular_values": (singular[-1], singular[0])}

    def run(self, method, rho, n_iter):
        """The engine's x, z and y after each iteration, from zero."""
        rows, x0 = [], torch.zeros(8, dtype=torch.float64, device="cpu")
        f = LeastSquares(self.A, self.b)
        solve_two_block(f, L1(1.0), x0, M=self.M, method=method, rho=rho, tol=0, max_iter=n_iter, callback=rows.append)
        return (np.array([getattr(row, name).numpy() for row in rows]) for name in "xzy")

    def x_errors(self, x, z, y, rho):
        """How far each x-step's objective was from its minimum."""
        z, y = (np.vstack([np.zeros(8), each[:-1]]) for each in (z, y))
        gradients = (x @ self.A.T - self.b) @ self.A + (y + rho * (x @ self.M.T - z)) @ self.M
        return (gradients * np.linalg.solve(self.A.T @ self.A + rho * self.M.T @ self.M, gradients.T).T).sum(1) / 2

    def distance(self, z, y, rho):
        return np.hypot(np.linalg.norm(z - self.z, axis=-1), np.linalg.norm(y - self.y, axis=-1) / rho)


INEXACT = [Step(), Step(solver="lbfgs", forcing=Geometric(rate=0.7)), Step(solver="lbfgs", forcing=FixedSteps(steps=2))]


@pytest.mark.parametrize("rho", [0.3, 3, 30])
def test_the_engine_contracts_at_deng_and_yins_rate(rho):
    lasso = Lasso(rows=20)
    x, _, y = lasso.run(methods.generalized(), rho, 20)
    energy = lasso.distance(x @ lasso.M.T, y, rho) ** 2
    rate = rates.deng_yin_rate(strong_convexity=lasso.strong_convexity, rho=rho, **lasso.constants)
    assert (energy[1:] <= rate * energy[:-1]).all()


@pytest.mark.parametrize("x_step", INEXACT)
@pytest.mark.parametrize("a", [1.0, 1.8])
def test_the_engine_stays_under_the_linear_bound(a, x_step):
    lasso = Lasso(rows=20)
    constants = {"strong_convexity": lasso.strong_convexity, **lasso.constants}
    rho = rates.best_rho(**constants)
    x, z, y = lasso.run(Method(x=x_step, relaxation=a), rho, 50)
    proof, start = rates.linear_certificate(rho=rho, relaxation=a, **constants), lasso.distance(0, 0, rho)
    bound = proof.bound(start, len(x), x_errors=lasso.x_errors(x, z, y, rho))
    assert (lasso.distance(z, y, rho) <= bound).all()
    assert bound[-1] < start / 10  # the bound says something


@pytest.mark.parametrize("x_step", INEXACT)
@pytest.mark.parametrize("a", [1.0, 1.8])
def test_the_engine_stays_under_the_sublinear_bound(a, x_step):
    lasso, rho = Lasso(rows=4), 2.0
    x, z, y = lasso.run(Method(x=x_step, relaxation=a), rho, 50)
    proof = rates.sublinear_certificate(rho=rho, relaxation=a, **lasso.constants)
    bound = proof.bound(lasso.distance(0, 0, rho), len(x), x_errors=lasso.x_errors(x, z, y, rho))
    x, z = (each.cumsum(0) / np.arange(1, len(x) + 1)[:, None] for each in (x, z))
    lagrangian = np.square(x @ lasso.A.T - lasso.b).sum(1) / 2 + np.abs(z).sum(1) + (x @ lasso.M.T - z) @ lasso.y
    gaps = lagrangian - 3.5
    assert ((gaps > 0) & (gaps <= bound)).all()


@pytest.mark.parametrize("a", [1.0, 1.8])
def test_consensus_attains_the_certified_rate_on_a_worst_case(a):
    """Two workers with curvatures 1 and 25 around 0, at the best rho; each starts √2 away."""
    x0, curvatures = (torch.tensor(values, dtype=torch.float64, device="cpu") for values in ([1, 1], [1, 25]))
    options = {"metric": "scalar", "rho": 5, "relaxation": a, "accelerate": False, "x_solver": "cholesky", "tol": 0}
    losses = [lambda x: curvatures @ x.square() / 2] * 2
    distances = [math.sqrt(2) * solve_consensus(losses, x0, max_iter=k, **options).x.norm().item() for k in (20, 21)]
    proof = rates.linear_certificate(strong_convexity=1, smoothness=25, rho=5, relaxation=a)
    assert (distances <= proof.bound(2, 21)[-2:]).all()
    assert distances[1] / distances[0] == pytest.approx(proof.rate, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"relaxation": 2}, "below 2"),
        ({"relaxation": 0}, "relaxation must be a positive"),
        ({"rho": math.nan}, "rho must be a positive"),
        ({"rho": "auto"}, "rho must be a positive"),
        ({"rho": 1e30}, "double precision"),
        ({"rho": 1e-200}, "double precision"),
        ({"strong_convexity": 0}, "strong_convexity must be a positive"),
        ({"strong_convexity": 11}, "cannot exceed smoothness"),
        ({"singular_values": (0, 1)}, "singular_values"),
        ({"singular_values": 1}, "singular_values"),
    ],
)
def test_bad_constants_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        rates.linear_certificate(**{"strong_convexity": 1, "smoothness": 10, "rho": 1, **change})


@pytest.mark.parametrize(
    "change", [{"distance": -1}, {"n_iter": 0}, {"n_iter": 2.5}, {"x_errors": [1, 2]}, {"z_errors": -1}]
)
def test_bad_arguments_of_a_bound_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        rates.sublinear_certificate(smoothness=1, rho=1).bound(**{"distance": 1, "n_iter": 3, **change})
