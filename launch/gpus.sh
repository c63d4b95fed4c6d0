#!/bin/sh
# One fit with a rank on each GPU of this node. The arguments go to `torchadmm fit`:
#
#   launch/gpus.sh data.parquet --target y --checkpoint saves
#
# DEVICE=cpu WORKERS=4 runs the same on four CPU ranks, and COMMAND=check runs `torchadmm check`.
# The agent is torchrun's. It exits with the ranks' code, and does not restart them on 2 or 3.
exec python3 -m torchadmm.cli.agent --standalone --local-addr 127.0.0.1 --nproc-per-node "${WORKERS:-gpu}" \
    --max-restarts "${RESTARTS:-3}" --shutdown-timeout "${GRACE:-600}" \
    -m -- torchadmm "${COMMAND:-fit}" --device "${DEVICE:-cuda}" "$@"
