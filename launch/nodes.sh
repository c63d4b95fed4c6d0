#!/bin/sh
# One fit over several nodes. Run it on each, with NODE counting from 0 and HEAD the address of node 0:
#
#   NODES=2 NODE=0 HEAD=node0.example.org launch/nodes.sh 'part-{rank}.csv' --target y --checkpoint saves
#
# The arguments go to `torchadmm fit`. Node k always has ranks k·WORKERS and up, so it needs only their files.
# If a node has several interfaces, name the right one in GLOO_SOCKET_IFNAME or NCCL_SOCKET_IFNAME.
exec torchrun --nnodes "${NODES:?}" --node-rank "${NODE:?}" --nproc-per-node "${WORKERS:-1}" \
    --master-addr "${HEAD:?}" --master-port "${PORT:-29500}" --max-restarts "${RESTARTS:-3}" \
    -m -- torchadmm fit "$@"
