"""dask-glm's ADMM on two workers, under a time cap, beside torchadmm on two ranks.

    pip install dask-glm
    python -m benchmarks.dask_admm [CASE ...] [--data DIR] [--cap SECONDS]

dask-glm gets standardised columns, as is its default, and a prox that gives it the same objective with a free
intercept. It runs with its default rho and no stopping test, and the best of its iterates counts. It needs dense data.
"""

import argparse
import time
import warnings
from contextlib import suppress

import numpy as np

from benchmarks import cases
from benchmarks.race import ACCURACY, cell, measure


class Finished(Exception):
    pass


def run_dask(case: cases.Case, optimum: float, cap: float) -> tuple[float, int, float]:
    """Seconds, iterations, and the smallest relative error reached."""
    import dask.array as da
    from dask_glm.algorithms import admm
    from dask_glm.families import Logistic, Normal
    from dask_glm.regularizers import L1
    from distributed import Client, wait

    mean, deviation = case.X.mean(0), np.where(np.ptp(case.X, axis=0) > 0, case.X.std(0), 1.0)
    errors, spent = [], 0.0

    class Watched(L1):
        def proximal_operator(self, beta, threshold):
            nonlocal spent, start
            spent += time.perf_counter() - start
            z = super().proximal_operator(beta, threshold * np.append(1 / deviation, 0.0))
            errors.append(case.objective(z[:-1] / deviation, z[-1] - z[:-1] / deviation @ mean) / optimum - 1)
            if spent > cap or errors[-1] <= ACCURACY:
                raise Finished
            start = time.perf_counter()
            return z

    # dask-glm sums its losses, and does not halve the squares.
    family, strength = (Normal, 2 * case.alpha) if case.loss == "squared" else (Logistic, case.alpha)
    options = {"lamduh": strength * len(case.y), "abstol": 0, "reltol": 0, "max_iter": 10**6, "normalize": False}
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50):
        half = -(-len(case.y) // 2)
        X = da.from_array(np.column_stack([(case.X - mean) / deviation, np.ones(len(case.y))]), (half, -1)).persist()
        y = da.from_array(case.y, half).persist()
        wait([X, y])
        start = time.perf_counter()
        with suppress(Finished):
            admm(X, y, regularizer=Watched(), family=family, **options)
    return spent, len(errors), min(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["adult-logistic", "fashion-lasso", "leukemia-lasso"])
    parser.add_argument("--data", help="the folder of data sets; without it the data is generated")
    parser.add_argument("--cap", dest="budget", type=float, default=20, help="no iteration starts after these seconds")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| case | dask-glm, seconds | its iterations | its error | torchadmm to 1e-6, seconds (rounds) |")
    print("|---|--:|--:|--:|--:|")
    for name in arguments.cases:
        case = cases.load(name, arguments.data)
        optimum = case.estimator(tol=1e-10).fit(case.X, case.y).result_.objective
        seconds, iterations, error = run_dask(case, optimum, arguments.budget)
        ours = cell(measure("two ranks", name, optimum, arguments))
        print(f"| {name} | {seconds:.3g} | {iterations} | {error:.0e} | {ours} |", flush=True)


if __name__ == "__main__":
    main()
