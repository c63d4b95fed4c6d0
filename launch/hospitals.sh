#!/usr/bin/env bash
# Set up an environment, and let four hospitals fit one model through a hub, on this machine's loopback.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

OMP_NUM_THREADS=1 python examples/four_hospitals.py
