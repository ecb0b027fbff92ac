#!/bin/bash
# Ranks with threads. Use .nii, HDF5 or OME-Zarr inputs, of which each rank reads only its block.
#   sbatch many_nodes.sbatch FIXED MOVING DIR [options of register]
#SBATCH --job-name=claire-py
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=02:00:00
set -euo pipefail

# Set SLURM_MPI_TYPE (pmi2, pmix) if the site's default does not suit the MPI of mpi4py.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit \
    claire-py register "$1" "$2" -o "$3" --format nii "${@:4}"
