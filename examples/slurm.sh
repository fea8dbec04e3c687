#!/usr/bin/env bash
# A reference solve that checkpoints before its time is up, and puts itself back in the queue.
# Submit with: sbatch examples/slurm.sh [CASE.toml and flags of hoadi price]
#SBATCH --job-name=hoadi
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

(($#)) || set -- examples/paper.toml --exercise american --tol 1e-7 --max-nodes 200000000
checkpoint=run-$SLURM_JOB_ID.h5
# With --force, because a node can fail, and the job be requeued, just after the surface is written.
output=(--out "surface-$SLURM_JOB_ID.h5" --force --checkpoint-every 900)

if [[ -e $checkpoint ]]; then
    srun hoadi resume "$checkpoint" "${output[@]}"
else
    srun hoadi price "$@" --checkpoint "$checkpoint" "${output[@]}"
fi
status=$?

# 75: stopped on the signal, with a checkpoint.
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
