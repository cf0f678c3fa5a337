#!/bin/bash
#SBATCH --job-name=bsfem
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
# Two minutes before the limit Slurm signals this script, and the run writes a checkpoint. Submit again to
# go on. Without the B, Slurm would signal only job steps, and mpirun may make none.
source .venv/bin/activate
out=results/fine
if [ -e "$out/summary.json" ]; then
    mpirun -n "$SLURM_NTASKS" bsfem resume "$out" &
else
    mpirun -n "$SLURM_NTASKS" bsfem run brusselator-4 --out "$out" --set geometry.size=0.05 "$@" &
fi
launcher=$!
# Every mpirun passes SIGUSR1 on and waits. After SIGTERM, Open MPI's kills the ranks within a second.
trap 'kill -USR1 "$launcher"; signalled=1' USR1 TERM
signalled=1
while [ -n "$signalled" ]; do # A signal cuts the wait short.
    signalled=
    wait "$launcher"
    status=$?
done
exit "$status"
