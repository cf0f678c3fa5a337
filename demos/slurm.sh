#!/bin/bash
#SBATCH --job-name=bsfem
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
# Slurm's signal, two minutes before the limit, makes the run write a checkpoint. Submit again to go on.
source .venv/bin/activate
out=results/fine
if [ -e "$out/summary.json" ]; then
    mpirun -n "$SLURM_NTASKS" bsfem resume "$out"
else
    mpirun -n "$SLURM_NTASKS" bsfem run brusselator-4 --out "$out" --set geometry.size=0.05 "$@"
fi
