#!/bin/bash
# The tasks of an array share a table of pairs. Submit it again to repeat only what is missing.
#   sbatch --array=1-8 batch.sbatch TABLE.csv DIR [options of register]
#SBATCH --job-name=claire-py
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=02:00:00
set -euo pipefail

claire-py batch "$1" -o "$2" --resume "${@:3}"
