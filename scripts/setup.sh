#!/usr/bin/env bash
# Builds .venv with pinned versions. Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { printf 'setup: %s\n' "$@" >&2; exit 1; }

usable() { "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; }

candidates() {
    printf '%s\n' python3.12 python3.13 python3.14 python3 python
    # A pyenv shim fails for a version that is not selected, so look behind the shims.
    printf '%s\n' "${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo ~/.pyenv)}"/versions/3.*/bin/python
    uv python find '>=3.12' 2>/dev/null || true
}

if [ -n "${PYTHON:-}" ]; then
    usable "$PYTHON" || fail "PYTHON=$PYTHON is not Python 3.12 or later with the venv module."
elif ! usable .venv/bin/python; then
    while read -r candidate; do
        if [ -z "${PYTHON:-}" ] && usable "$candidate"; then PYTHON=$candidate; fi
    done < <(candidates)
    [ -n "${PYTHON:-}" ] || fail "found no Python 3.12 or later with the venv module on PATH, under pyenv or through uv." \
        "Install one (for example: uv python install 3.12), or name it: make setup PYTHON=/path/to/python"
fi
[ -z "${PYTHON:-}" ] || "$PYTHON" -m venv .venv

obstacle=$(bash scripts/wheel-obstacle.sh)
if [ -z "$obstacle" ]; then
    extras=dolfinx,dev
    missing=$(bash scripts/missing-packages.sh)
    [ -z "$missing" ] || fail "some system software is missing. On Debian or Ubuntu:" "  sudo apt-get install $missing"
    .venv/bin/python -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        fail "Python's headers are missing, and the form compiler needs them. Install python3-dev for this Python."
else
    extras=dev
    echo "*** setup: pip has NO DOLFINx here: $obstacle. Only the analysis is installed." >&2
    echo "*** To simulate, use environment.yml or docker/: see docs/installing.md." >&2
fi

.venv/bin/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[$extras]"
# In parallel, unlike pip. Some packages ship files that are not meant to compile.
.venv/bin/python -m compileall -qq -j 0 -x '/tests/' bsfem .venv/lib || true
[ -n "$obstacle" ] || PATH="$PWD/.venv/bin:$PATH" .venv/bin/bsfem doctor
