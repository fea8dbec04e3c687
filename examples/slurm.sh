#!/usr/bin/env bash
# A reference solve that checkpoints before its time is up, and puts itself back in the queue.
# Submit with: sbatch examples/slurm.sh [CASE.toml and flags of hoadi price]
#SBATCH --job-name=hoadi
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --mem-per-cpu=1G
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# hoadi must be on the PATH. If it is not, load your site's module here, or: export PATH=$HOME/hoadi-petsc/.venv/bin:$PATH

(($#)) || set -- examples/paper.toml --exercise american --tol 1e-7 --max-nodes 200000000
checkpoint=run-$SLURM_JOB_ID.h5
output=(--out "surface-$SLURM_JOB_ID.h5" --checkpoint-every 900)
# A checkpoint does not hold your output flags, so they are given again on each start. The last --out counts.
given=("$@")
for index in "${!given[@]}"; do
    case ${given[index]} in
    --out | --plot | --checkpoint-every | --wall-limit | --petsc) output+=("${given[@]:index:2}") ;;
    --out=* | --plot=* | --checkpoint-every=* | --wall-limit=* | --petsc=* | --json) output+=("${given[index]}") ;;
    esac
done

if [[ -e $checkpoint ]]; then
    # With --force, because a node can fail, and the job be requeued, just after the surface is written.
    srun hoadi resume "$checkpoint" "${output[@]}" --force
else
    srun hoadi price --checkpoint "$checkpoint" "${output[@]::4}" "$@"
fi
status=$?

# 75: stopped on the signal, with a checkpoint.
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
