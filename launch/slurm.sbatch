#!/bin/sh
#SBATCH --job-name=torchadmm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Submit it from the project's root, on a shared file system. The arguments go to `torchadmm fit`:
#
#   sbatch launch/slurm.sbatch data.parquet --target y --checkpoint saves
#
# Two minutes before the time is up, the fit gets SIGTERM, saves, and exits with 3. Submit it again to resume.
# For GPUs: WORKERS=gpu sbatch --gpus-per-node=4 launch/slurm.sbatch ... --device cuda
set -eu
HEAD=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
WORKERS=${WORKERS:-1}
if [ "$WORKERS" = gpu ]; then WORKERS=${SLURM_GPUS_ON_NODE:?ask sbatch for --gpus-per-node}; fi
threads=$((SLURM_CPUS_PER_TASK / WORKERS))
export HEAD WORKERS NODES="$SLURM_JOB_NUM_NODES" PORT="${PORT:-$((20000 + SLURM_JOB_ID % 10000))}"
export OMP_NUM_THREADS=$((threads > 0 ? threads : 1))
# srun exits with its tasks' highest code. Killing the other nodes as soon as one exits with 2 or 3 would hide that
# code behind a signal's, and could cut off the message. So they get a minute to end by themselves.
exec srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=60 \
    sh -c 'NODE=$SLURM_NODEID exec launch/nodes.sh "$@"' sh "$@"
