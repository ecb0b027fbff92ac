#!/bin/bash
# One process with threads; needs no MPI.
#   sbatch one_node.sbatch FIXED MOVING DIR [options of register]
#SBATCH --job-name=claire-py
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=16G
#SBATCH --time=00:30:00
set -euo pipefail

claire-py register "$1" "$2" -o "$3" "${@:4}"
