"""Inexact ADMM at work: how accurately the workers solve their subproblems, and what that costs.

Data: Breast Cancer Wisconsin (Diagnostic), by Wolberg, Street and Mangasarian, as shipped with scikit-learn.
"""

from sklearn.datasets import load_breast_cancer

import torchadmm
from torchadmm.forcing import FixedSteps, Power, Residual

X, y = load_breast_cancer(return_X_y=True)


def fit(**options):
    """`shards=4` runs four workers in this process, on the code that four ranks would run."""
    return torchadmm.LogisticRegression(alpha=0.02, standardize=True, shards=4, **options).fit(X, y).result_


def show(row):
    """The coordinator asks for `tolerance`, and the workers reach `accuracy`. Not every iteration measures the gap."""
    gap = "" if row.gap is None else f"{row.gap:.1e}"
    print(f"{row.iteration:9}{row.tolerance:11.1e}{row.accuracy:10.1e}{row.inner_steps:13}{gap:>9}")


# Naming a local solver or a forcing sequence asks for local solves. They start rough, and tighten with the residual.
print("iteration  tolerance  accuracy  inner steps      gap")
watched = fit(x_solver="lbfgs", forcing="residual:0.2", callback=show)

# Every choice ends at the same certified optimum. They differ in local work and in rounds of communication.
results = {
    "L-BFGS, loose": fit(x_solver="lbfgs", forcing=Residual(fraction=0.5)),
    "L-BFGS, tight": fit(x_solver="lbfgs", forcing=Residual(fraction=0.001)),
    "L-BFGS, 1/k³": fit(x_solver="lbfgs", forcing=Power(exponent=3)),
    "L-BFGS, five steps": fit(x_solver="lbfgs", forcing=FixedSteps(steps=5)),
    "PCG": fit(x_solver="pcg"),
    # Only `private=True` promises that a worker's curvature stays at home: no Gram matrix, and no sketch of one.
    "L-BFGS, private": fit(x_solver="lbfgs", private=True),
}
work = {name: sum(row.inner_steps for row in result.history) for name, result in results.items()}
print(f"\n{'':20}rounds  inner steps    objective")
for name, result in results.items():
    print(f"{name:20}{result.rounds:6}{work[name]:13}{result.objective:13.8f}")
