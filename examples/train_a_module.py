"""Train a neural network on five clients, none of which has seen more than two of the ten digits.

Data: Optical Recognition of Handwritten Digits, by Alpaydin and Kaynak, as shipped with scikit-learn.
"""

import warnings

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import torchadmm

images, labels = load_digits(return_X_y=True)
X, X_test, y, y_test = map(torch.tensor, train_test_split(images.astype("float32") / 16, labels, random_state=0))
clients = [(X[y // 2 == pair], y[y // 2 == pair]) for pair in range(5)]

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
accuracies = []


def evaluate(row):
    """A callback finds the clients' consensus in the module."""
    with torch.no_grad():
        accuracies.append((network(X_test).argmax(1) == y_test).float().mean().item())
    if row.iteration % 5 == 0:
        print(f"Round {row.iteration:2}: {accuracies[-1]:.1%} of held-out digits are right.")


# Minibatch steps never settle to a tolerance, so the run ends at max_iter, as expected here.
with warnings.catch_warnings(action="ignore", category=torchadmm.ConvergenceWarning):
    torchadmm.fit_module(
        network,
        nn.CrossEntropyLoss(),
        clients,
        optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0.2),  # without it, clients use full-batch L-BFGS
        local_steps=10,
        max_iter=25,
        callback=evaluate,
    )
