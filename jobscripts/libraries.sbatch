#!/bin/bash
# The start on each rank's GPU; then the solve on the CPUs, by TAO with two levels, on the pencils
# of mpi4py-fft. PETSc's profile is printed at the end.
#   sbatch libraries.sbatch FIXED MOVING DIR [options of register]
#SBATCH --job-name=claire-py
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=01:00:00
set -euo pipefail

export PETSC_OPTIONS="${PETSC_OPTIONS:--log_view}"
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit \
    claire-py register "$1" "$2" -o "$3" --device cuda \
    --fft mpi4py-fft --optimizer tao --preconditioner two-level "${@:4}"
