#!/bin/sh
# One fit over several nodes. Run it on each, with NODE counting from 0 and HEAD the address of node 0:
#
#   NODES=2 NODE=0 HEAD=node0.example.org launch/nodes.sh 'part-{rank}.csv' --target y --checkpoint saves
#
# The arguments go to `torchadmm fit`. Node k always has ranks k·WORKERS and up, so it needs only their files.
# For GPUs, set WORKERS=gpu and add --device cuda. COMMAND=check runs `torchadmm check`.
# If a node has several interfaces, name the right one in GLOO_SOCKET_IFNAME or NCCL_SOCKET_IFNAME.
# The agent is torchrun's. It exits with the ranks' code, and does not restart them on 2 or 3.
exec python3 -m torchadmm.cli.agent --nnodes "${NODES:?}" --node-rank "${NODE:?}" --nproc-per-node "${WORKERS:-1}" \
    --master-addr "${HEAD:?}" --master-port "${PORT:-29500}" \
    --max-restarts "${RESTARTS:-3}" --shutdown-timeout "${GRACE:-600}" \
    -m -- torchadmm "${COMMAND:-fit}" "$@"
