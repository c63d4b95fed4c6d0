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
# Two minutes before the time is up, the fit gets SIGTERM and saves. A requeued or resubmitted job resumes.
# For GPUs: WORKERS=4 sbatch --gpus-per-node=4 launch/slurm.sbatch ... --device cuda
HEAD=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
export HEAD NODES="$SLURM_JOB_NUM_NODES" PORT=$((20000 + SLURM_JOB_ID % 10000))
export OMP_NUM_THREADS=$((SLURM_CPUS_PER_TASK / ${WORKERS:-1}))
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=1 \
    sh -c 'NODE=$SLURM_NODEID exec launch/nodes.sh "$@"' sh "$@"
