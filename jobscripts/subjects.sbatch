#!/bin/bash
# One array task for each subject; results go to DIR/1, DIR/2, ... in the order given.
#   sbatch --array=1-N subjects.sbatch FIXED DIR MOVING_1 ... MOVING_N
#SBATCH --job-name=claire-py
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=00:30:00
set -euo pipefail

subjects=("${@:3}")
claire-py register "$1" "${subjects[SLURM_ARRAY_TASK_ID - 1]}" -o "$2/$SLURM_ARRAY_TASK_ID" --resume
