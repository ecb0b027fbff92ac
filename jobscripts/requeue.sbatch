#!/bin/bash
# Writes a checkpoint before the time limit, and goes back into the queue until it is done.
# The signal's lead must exceed one Newton step plus the writing of the checkpoint.
#   sbatch requeue.sbatch FIXED MOVING DIR [options of register]
#SBATCH --job-name=claire-py
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

log=$(mktemp)
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit \
    claire-py register "$1" "$2" -o "$3" --resume "${@:4}" 2>&1 | tee "$log"
status=$?
# Any other failure would only repeat.
stopped=$(grep -c "stopped by a signal" "$log")
rm "$log"
[ "$stopped" = 0 ] || scontrol requeue "$SLURM_JOB_ID"
exit $status
