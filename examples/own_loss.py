"""Your own loss: a robust regression by log cosh, with an L1 penalty, on three workers.

Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004), as shipped with scikit-learn.
"""

import math

import torch
from sklearn.datasets import load_diabetes

import torchadmm
from torchadmm.penalties import L1

data = load_diabetes()
X, y = (torch.tensor((values - values.mean(0)) / values.std(0)) for values in (data.data, data.target))
X = torch.column_stack([X, torch.ones_like(y)])


def loss_on(rows):
    """Any smooth torch function will do. The workers' losses are summed, so each divides by the number of all rows."""
    features, target = X[rows], y[rows]

    def loss(w):
        residual = features @ w - target
        return (torch.logaddexp(residual, -residual) - math.log(2)).sum() / len(y)

    return loss


# A list stands for several workers. Under torchrun, each rank passes its own function, and distributed=True.
losses = [loss_on(rows) for rows in torch.arange(len(y)).chunk(3)]
strengths = torch.tensor([0.03] * 10 + [0.0], dtype=torch.float64)  # the intercept is free
result = torchadmm.solve_consensus(losses, torch.zeros(11, dtype=torch.float64), penalty=L1(strengths))

print(result.message)
for name, coefficient in zip([*data.feature_names, "intercept"], result.x, strict=True):
    print(f"{name:>10}{coefficient:8.3f}")

# There is no duality gap here, but the answer is easy to check: a proximal gradient step leaves an optimum in place.
gradient = torch.func.grad(loss_on(slice(None)))(result.x)
movement = (L1(strengths).prox(result.x - gradient, 1.0) - result.x).norm()
print(f"A proximal gradient step on all rows moves it by {movement:.0e}.")
