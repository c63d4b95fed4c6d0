#!/usr/bin/env bash
# Set up an environment, and fit the Wisconsin breast cancer data (Wolberg, Street and Mangasarian), which
# scikit-learn ships, by inexact ADMM on two torchrun ranks. Each solves its subproblems by L-BFGS, only as accurately
# as the forcing sequence asks, and every iteration prints a line. The files are left in build/demo.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

demo=build/demo
mkdir -p $demo
python - $demo <<'PYTHON'
import sys

from sklearn.datasets import load_breast_cancer

cancer = load_breast_cancer(as_frame=True)
table = cancer.data.assign(diagnosis=cancer.target_names[cancer.target])
table.drop(table.index[::5]).to_csv(f"{sys.argv[1]}/train.csv", index=False)
table[::5].to_csv(f"{sys.argv[1]}/test.csv", index=False)
PYTHON

cat >&2 <<'TEXT'
Fitting a sparse logistic model on two ranks. Each line gives the duality gap (~ marks an estimate), the ranks'
L-BFGS steps, the tolerance that they were asked for and the accuracy that they reached.

TEXT
OMP_NUM_THREADS=1 torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 -m torchadmm \
    fit $demo/train.csv --target diagnosis --config configs/inexact-lbfgs.toml \
    --out $demo/model.safetensors --plot $demo/convergence.png

echo
torchadmm show $demo/model.safetensors --top 8
printf '\nOn the held-out rows:\n'
torchadmm score $demo/model.safetensors $demo/test.csv
printf '\nThe convergence is drawn in %s\n' "$PWD/$demo/convergence.png"
