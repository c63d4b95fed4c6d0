#!/usr/bin/env bash
# Set up an environment, and run every check. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

ruff check .
ruff format --check .
mypy
pytest --numprocesses 2 --dist loadfile "$@"  # a file's tests share ranks and network namespaces
