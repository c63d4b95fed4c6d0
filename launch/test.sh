#!/usr/bin/env bash
# Set up an environment, and run every check. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

ruff check .
ruff format --check .
mypy
python -m compileall -q torchadmm benchmarks  # PYTHONDONTWRITEBYTECODE would have each process of the tests compile them
# Two processes share the cores, so a thread that spins while it waits slows the other one down.
export OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1
pytest --numprocesses 2 --dist loadfile "$@"  # a file's tests share ranks and network namespaces
