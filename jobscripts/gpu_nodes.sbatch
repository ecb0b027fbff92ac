#!/bin/bash
# One GPU for each rank, for a pair that is too large for a single one.
#   sbatch gpu_nodes.sbatch FIXED MOVING DIR [options of register]
#SBATCH --job-name=claire-py
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=01:00:00
set -euo pipefail

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit \
    claire-py register "$1" "$2" -o "$3" --device cuda "${@:4}"
