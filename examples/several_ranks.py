"""The same model on several ranks. Each fits with its own rows, and all end with the pooled model.

    torchrun --standalone --nproc-per-node 2 examples/several_ranks.py

It also runs alone. Data: Breast Cancer Wisconsin (Diagnostic), by Wolberg, Street and Mangasarian, as shipped with
scikit-learn.
"""

import os

import numpy as np
from sklearn.datasets import load_breast_cancer

import torchadmm

rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))

# A real job reads only its own files. Here the rows are dealt by label, so some rank sees a single class.
X, y = load_breast_cancer(return_X_y=True)
mine = np.array_split(np.argsort(y, kind="stable"), size)[rank]

# `fit` is collective: every rank calls it, with the same options. It joins torchrun's process group by itself.
model = torchadmm.LogisticRegression(alpha=0.02, l1_ratio=1.0, standardize=True, distributed=size > 1)
model.fit(X[mine], y[mine])

# `score` and `predict` are local.
result = model.result_
print(
    f"Rank {rank} of {size}: {len(mine)} rows, {y[mine].mean():.0%} benign, {model.score(X[mine], y[mine]):.1%} right. "
    f"Objective {result.objective:.9f}, after {result.rounds} collectives and {result.bytes_sent:,} bytes."
)
if rank == 0:
    print(result.message)
    torchadmm.save(model, "tumours.safetensors")
