#!/bin/sh
# One fit with a rank on each GPU of this node. The arguments go to `torchadmm fit`:
#
#   launch/gpus.sh data.parquet --target y --checkpoint saves
#
# DEVICE=cpu WORKERS=4 runs the same on four CPU ranks.
exec torchrun --standalone --nproc-per-node "${WORKERS:-gpu}" --max-restarts "${RESTARTS:-3}" \
    -m -- torchadmm fit --device "${DEVICE:-cuda}" "$@"
