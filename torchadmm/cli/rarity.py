"""What `--shrink-rare` adds. Standardising magnifies a feature that is seldom set, and this takes that back."""

from typing import Any

import numpy as np

from torchadmm.cli.tally import blocks, weights_of
from torchadmm.estimators import inputs
from torchadmm.io.schema import Dataset
from torchadmm.transport.communicator import Communicator


def shares(dataset: Dataset, comm: Communicator) -> np.ndarray:
    """Collective. For each feature, the weighted share of all rows in which it is not zero; or 1, if there is none."""
    X, weights, own = dataset.X, weights_of(dataset), np.zeros(dataset.X.shape[1])
    for at in blocks(X):
        if isinstance(marks := X[at] != 0, np.ndarray):
            own += weights[at] @ marks
        else:
            np.add.at(own, marks.indices, weights[at].repeat(np.diff(marks.indptr)))
    sums = comm.total(np.append(own, weights.sum()))
    return np.divide(sums[:-1], sums[-1], out=np.ones(X.shape[1]), where=sums[:-1] > 0)


def shrink(model: Any, shares: np.ndarray) -> None:
    """Make each feature's scale deviation ÷ √share. An L1 penalty has the scale, and an L2 penalty its square."""
    given, ratio = 1 if model.penalty_factors is None else model.penalty_factors, model.l1_ratio
    factors = ratio / np.sqrt(shares) + (1 - ratio) / shares  # unlike a power, these round alike on every machine
    model.set_params(penalty_factors=inputs.numbers("penalty_factors", given, len(shares)) * factors)
