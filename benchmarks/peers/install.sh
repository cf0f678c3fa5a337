#!/usr/bin/env bash
# Installs the codes that bsfem is timed against into .peers. They use another MPI, so they stay out of .venv.
set -euo pipefail
cd "$(dirname "$0")/../.."

RELEASE=42674ec
PACKAGES="python3-dolfin python3-gmsh python3-venv python3-dev libfftw3-mpi-dev libfftw3-dev libopenmpi-dev
openmpi-bin libopenblas0-pthread"
python=$PWD/.venv/bin/python
export PATH=/usr/bin:/bin

missing=$(for package in $PACKAGES; do dpkg -s "$package" >/dev/null 2>&1 || printf '%s ' "$package"; done)
if [ -n "$missing" ]; then
    echo "peers: Dedalus and legacy FEniCS need system packages. On Debian 12:" >&2
    echo "  sudo apt-get install --no-install-recommends $missing" >&2
    exit 1
fi

mkdir -p .peers/release
git archive $RELEASE bsfem | tar -x -C .peers/release
"$python" -m compileall -q .peers/release

"$python" -m venv .peers/vcell
.peers/vcell/bin/pip install --quiet 'pyvcell[solver,native]==0.5.2'

python3 -m venv .peers/dedalus
libraries=/usr/lib/$(uname -m)-linux-gnu
CC=mpicc MPI_INCLUDE_PATH=$libraries/openmpi/include MPI_LIBRARY_PATH=$libraries/openmpi/lib \
    FFTW_INCLUDE_PATH=/usr/include FFTW_LIBRARY_PATH=$libraries \
    .peers/dedalus/bin/pip install --quiet dedalus==3.0.5
