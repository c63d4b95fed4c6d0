"""NysADMM against plain conjugate gradients and exact ADMM, on a dense lasso whose spectrum decays fast.

All run the same textbook iteration under the scalar metric, so only the x-step differs. The rho is the one that an
adaptive run settles on, and that run also supplies the optimum.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.cases import load
from torchadmm import LeastSquares, methods, solve_two_block
from torchadmm.penalties import L1

METHODS = {
    "plain CG": methods.nysadmm(rank=0),
    "NysADMM, rank 50": methods.nysadmm(rank=50),
    "NysADMM, its own rank": methods.nysadmm(),
    "exact, by Cholesky": methods.exact(solver="cholesky"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nystrom", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="folder of real data sets (default: generated data)")
    parser.add_argument("--tol", type=float, default=1e-4, help="of each timed run (default: %(default)g)")
    options = parser.parse_args()

    case = load("features-lasso", options.data)
    features, targets = case.X, case.y - case.y.mean()
    features -= features.mean(axis=0)  # which removes the intercept
    problem = LeastSquares(features, targets), L1(len(targets) * case.alpha)
    start = torch.zeros(features.shape[1], dtype=torch.float64)

    def objective(z: torch.Tensor) -> float:
        return case.objective(z.numpy(), np.mean(case.y))

    reference = solve_two_block(*problem, start, tol=options.tol / 10)
    rho, optimum = reference.history[-1].rho, objective(reference.z)
    print(f"{features.shape[0]} × {features.shape[1]}, rho = {rho / len(targets):.3g} for the mean loss.")
    print("A sketch counts as the single products that would take as long; a factorisation is not counted.\n")
    print("| x-step | iterations | Hessian products | seconds | CPU seconds | objective's error |\n" + "|---" * 6 + "|")
    for name, method in METHODS.items():
        wall, cpu = time.perf_counter(), time.process_time()
        result = solve_two_block(*problem, start, method=method, rho=rho, tol=options.tol)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        products, error = sum(row.inner_steps for row in result.history), objective(result.z) / optimum - 1
        print(f"| {name} | {result.n_iter} | {products} | {wall:.1f} | {cpu:.1f} | {error:.0e} |", flush=True)


if __name__ == "__main__":
    main()
