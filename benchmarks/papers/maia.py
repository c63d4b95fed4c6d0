"""Tables 1 and 2 of Maia, Gutman, Monteiro and Silva: two non-convex quadratic programs over a box."""

import warnings
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from benchmarks.papers.claims import Claim, Settings
from torchadmm import ConvergenceWarning, solve_nonconvex
from torchadmm.penalties import Box

TOL = 1e-5
WIDTHS = (1e1, 1e3, 1e5, 1e7, 1e9)
DRAWS = 5  # of each problem in table 1; the paper prints one

# The printed iterations. Table 1: by block size, for each width of the box.
TABLE_1 = {10: (18, 34, 50, 66, 81), 20: (22, 44, 65, 84, 103), 100: (20, 33, 45, 57, 68), 5000: (25, 37, 49, 61, 72)}
# Table 2: by blocks and constraints, for each first penalty. None did not finish in 500,000 iterations.
FIRST_PENALTIES = (10.0, 1.0, 0.1)
TABLE_2 = {
    (10, 1): (44, 23, 33),
    (10, 2): (23, 19, 37),
    (10, 5): (1280, 2421, 1469),
    (20, 1): (23, 30, 30),
    (20, 2): (87, 44, 89),
    (20, 5): (147, 144, 114),
    (20, 10): (682, 1105, 550),
    (20, 15): (1286, 2753, 3691),
    (50, 1): (21, 17, 66),
    (50, 2): (219, 22, 66),
    (50, 5): (188, 123, 226),
    (50, 10): (462, 377, 1647),
    (50, 20): (1082, 56530, 9363),
    (50, 25): (1326, 2361, 2307),
    (50, 30): (3430, 1262, 2045),
    (100, 1): (95, 22, 182),
    (100, 2): (104, 32, 102),
    (100, 5): (449, 256, 83),
    (100, 10): (1675, 37263, 427),
    (100, 25): (2388, 12916, 2346),
    (100, 50): (4596, 3526, None),
    (100, 75): (7070, 27964, 123020),
}


@dataclass(frozen=True)
class Program:
    """Minimise ½xᵀPx + rᵀx subject to Ax = b and |x| ≤ width."""

    P: Tensor  # a matrix, or its diagonal
    r: Tensor
    A: Any
    b: np.ndarray
    width: float
    x0: Tensor
    blocks: list[int]

    def product(self, x: Tensor) -> Tensor:
        return self.P * x if self.P.ndim == 1 else self.P @ x

    def gradient(self, x: Tensor) -> Tensor:
        return self.product(x) + self.r

    def violation(self, x: Tensor) -> float:
        return float(np.linalg.norm(self.A @ x.numpy() - self.b))

    def iterations(self, tol: float, feasibility_tol: float, **options: Any) -> float:
        """With the paper's C and α. Infinite unless the answer passes a check that uses only its x and y."""
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solve_nonconvex(
                lambda x: x @ torch.add(self.r, self.product(x), alpha=0.5),
                self.x0,
                self.A,
                self.b,
                blocks=self.blocks,
                penalty=Box(-self.width, self.width),
                gradient=self.gradient,
                tol=tol,
                feasibility_tol=feasibility_tol,
                update_threshold=1.0,
                update_delay=1e-2,
                **options,
            )
        x, slope = result.x.numpy(), self.gradient(result.x).numpy() + self.A.T @ result.y.numpy()
        held = (np.abs(x) == self.width) & (slope * x < 0)  # by the box
        stationary = np.linalg.norm(slope[~held]) <= tol and np.abs(x).max() <= self.width
        return result.n_iter if stationary and self.violation(result.x) <= feasibility_tol else np.inf


def distributed_program(n: int, width: float, seed: int, *, shifted: bool = False) -> Program:
    """Problem (76) with three blocks. Its constraint (77) has b = 0, and the text below it a random b."""
    generator = np.random.default_rng(seed)
    curvature = np.repeat([*generator.random(2), 0], n)
    linear = np.concatenate([generator.random(2 * n), np.zeros(n)])
    A = sp.kron([[1.0, 0, -1], [0, 1, -1]], sp.eye_array(n), format="csr")
    feasible, x0 = generator.uniform(-width, width, (2, 3 * n))
    P, r, start = map(torch.from_numpy, (-curvature, -linear, x0))
    return Program(P, r, A, A @ feasible * shifted, width, start, [n] * 3)


def box_program(n: int, m: int) -> Program:
    """Problem (78), with a block for each coordinate."""
    generator = np.random.default_rng([n, m])
    scales, root = generator.uniform(1, 1000, n), generator.uniform(-1, 1, (n, n))
    concave = -root @ root.T / np.square(root).sum(1).max()  # negative definite, with entries in [−1, 1]
    A = generator.uniform(-1, 1, (m, n)) * scales
    linear, feasible, x0 = generator.uniform(-1, 1, (3, n))
    P, r, start = map(torch.from_numpy, (scales[:, None] * concave * scales, scales * linear, x0))
    return Program(P, r, A, A @ feasible, 1.0, start, [1] * n)


def table_1(n: int, width: float, *, shifted: bool = False) -> float:
    programs = (distributed_program(n, width, seed, shifted=shifted) for seed in range(DRAWS))
    return median(program.iterations(TOL, TOL, rho=1.0, prox_step=10.0, max_iter=1000) for program in programs)


def table_2(n: int, m: int, rho: float) -> float:
    program = box_program(n, m)
    scales = 1 + program.gradient(program.x0).norm().item(), 1 + program.violation(program.x0)
    return program.iterations(TOL * scales[0], TOL * scales[1], rho=rho, prox_step=1000.0, max_iter=500_000)


def run(settings: Settings) -> list[Claim]:
    first = {n: [table_1(n, width) for width in WIDTHS] for n in TABLE_1}
    claims = [
        Claim(
            f"table 1, n = {n}, ω = 1e1 to 1e9: within twice the iterations",
            _listed(TABLE_1[n]),
            _listed(ours),
            all(count <= 2 * printed for count, printed in zip(ours, TABLE_1[n], strict=True)),
        )
        for n, ours in first.items()
    ]
    shifted = [table_1(10, width, shifted=True) for width in WIDTHS[:3]]
    claims.append(
        Claim(
            "table 1, n = 10, ω = 1e1 to 1e5, with a random b",
            _listed(TABLE_1[10][:3]),
            _listed(shifted),
            all(count <= 2 * printed for count, printed in zip(shifted, TABLE_1[10], strict=False)),
            disagreement="only b = 0, as in equation (77), comes near the printed counts",
        )
    )

    penalties = FIRST_PENALTIES if settings.full else FIRST_PENALTIES[:1]
    second = {size: [table_2(*size, rho) for rho in penalties] for size in TABLE_2 if settings.full or size[0] <= 20}
    claims += [
        Claim(
            f"table 2, B = {n}, m = {m}, c₀ = {_listed(penalties)}: solved",
            _listed(TABLE_2[n, m][: len(ours)]),
            _listed(ours),
            all(count < np.inf or printed is None for count, printed in zip(ours, TABLE_2[n, m], strict=False)),
        )
        for (n, m), ours in second.items()
    ]
    _draw(settings, first, second)
    return claims


def _listed(counts: Any) -> str:
    return ", ".join("unsolved" if count in (None, np.inf) else f"{count:g}" for count in counts)


def _draw(settings: Settings, first: dict[int, list[float]], second: dict[tuple[int, int], list[float]]) -> None:
    with settings.figure("maia", panels=2) as (left, right):
        for n, ours in first.items():
            (line,) = left.semilogx(WIDTHS, ours, "o-", label=f"n = {n}")
            left.semilogx(WIDTHS, TABLE_1[n], ":", color=line.get_color())
        left.set(title="Table 1 (dotted: the paper)", xlabel="width ω of the box", ylabel="iterations")
        left.legend()
        for column, ours in enumerate(zip(*second.values(), strict=True)):
            printed = [TABLE_2[size][column] or np.inf for size in second]
            right.loglog(printed, ours, "o", label=f"c₀ = {FIRST_PENALTIES[column]:g}")
        right.axline((10, 10), (100, 100), color="grey", linestyle=":")
        right.set(title="Table 2", xlabel="iterations in the paper", ylabel="iterations here")
        right.legend()
