#!/usr/bin/env bash
# Builds .venv: on conda-forge's DOLFINx if micromamba, mamba or conda is on the PATH, and else on pip's wheel.
# ROUTE=conda or ROUTE=wheel makes the choice. PYTHON names the interpreter for the wheel, and implies that route.
set -euo pipefail
cd "$(dirname "$0")/.."

say() { printf 'setup: %s\n' "$@" >&2; }
fail() { say "$@"; exit 1; }

find_conda() {
    local name
    for name in micromamba mamba conda; do
        command -v "$name" && return
    done
    return 1
}

existing_route() {
    if [ -d .venv/conda-meta ]; then
        echo conda
    elif [ -f .venv/pyvenv.cfg ]; then
        echo wheel
    fi
}

create_conda_environment() {
    local conda action=create packages=() package
    conda=$(find_conda) || fail "ROUTE=conda needs micromamba, mamba or conda on the PATH."
    say "installing conda-forge's DOLFINx with $conda. That takes a few minutes and about 4 GB."
    while read -r package; do
        packages+=("$package")
    done < <(sed -n '/^dependencies:/,$ s/^  - \([^ :]*\)\( .*\)\{0,1\}$/\1/p' environment.yml)
    [ ! -d .venv/conda-meta ] || action=install
    "$conda" "$action" --yes --quiet --prefix "$PWD/.venv" --override-channels --channel conda-forge "${packages[@]}" >&2
}

finish_conda_route() {
    # The activate scripts of a virtual environment serve here too: they put .venv/bin first on the PATH.
    .venv/bin/python -c '
import os, sys, types, venv
scripts = os.path.join(sys.prefix, "bin")
context = types.SimpleNamespace(
    env_dir=sys.prefix, env_name=".venv", prompt="(.venv) ", bin_path=scripts, bin_name="bin", env_exe=sys.executable
)
venv.EnvBuilder().setup_scripts(context)'
    # pip adds what conda-forge lacks. It must not replace a library that DOLFINx was built against.
    .venv/bin/python -c '
import importlib.metadata as metadata, re
def plain(name):
    return re.sub(r"[-_.]+", "-", name).lower()
from_conda = {plain(d.name) for d in metadata.distributions() if (d.read_text("INSTALLER") or "").strip() != "pip"}
with open("constraints.txt") as pins:
    print("".join(line for line in pins if plain(line.partition("==")[0]) not in from_conda))' >.venv/constraints.txt
    install .venv/constraints.txt dev
}

usable() { "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; }

candidates() {
    printf '%s\n' python3.12 python3.13 python3.14 python3 python
    # A pyenv shim fails for a version that is not selected, so look behind the shims.
    printf '%s\n' "${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo ~/.pyenv)}"/versions/3.*/bin/python
    uv python find '>=3.12' 2>/dev/null || true
}

create_virtual_environment() {
    local candidate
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
}

finish_wheel_route() {
    local obstacle missing
    obstacle=$(bash scripts/wheel-obstacle.sh)
    if [ -n "$obstacle" ]; then
        install constraints.txt dev
        say "*** pip has NO DOLFINx here: $obstacle. Only the analysis is installed." \
            "*** To simulate, install micromamba, delete .venv and run make setup again: see docs/installing.md."
        exit
    fi
    missing=$(bash scripts/missing-packages.sh)
    [ -z "$missing" ] || fail "some system software is missing. On Debian or Ubuntu:" "  sudo apt-get install $missing"
    .venv/bin/python -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        fail "Python's headers are missing, and the form compiler needs them. Install python3-dev for this Python."
    install constraints.txt dolfinx,dev
}

install() {
    .venv/bin/python -m pip install --quiet --root-user-action ignore --no-compile --constraint "$1" --editable ".[$2]"
    # In parallel, unlike pip. Some packages ship files that are not meant to compile.
    .venv/bin/python -W ignore -m compileall -qq -j 0 -x '/tests/' bsfem .venv/lib/python3.*/site-packages || true
}

existing=$(existing_route)
asked=${ROUTE:-${PYTHON:+wheel}}
case "$asked" in
    "" | conda | wheel) ;;
    *) fail "ROUTE must be conda or wheel, not '$asked'." ;;
esac
if [ -n "$asked" ] && [ -n "$existing" ] && [ "$asked" != "$existing" ]; then
    fail ".venv was built by the $existing route. Delete it to change to the $asked route."
fi
route=${asked:-${existing:-$(find_conda >/dev/null && echo conda || echo wheel)}}

if [ "$route" = conda ] && ! create_conda_environment; then
    [ -z "$asked$existing" ] || fail "conda-forge's packages could not be installed."
    say "*** conda-forge's packages could not be installed, so pip's wheel is tried."
    rm -rf .venv
    route=wheel
fi
if [ "$route" = conda ]; then
    finish_conda_route
    build="conda-forge's build of DOLFINx"
else
    create_virtual_environment
    finish_wheel_route
    build="pip's third-party wheel of DOLFINx, which is for one host. For conda-forge's, see docs/installing.md"
fi
PATH="$PWD/.venv/bin:$PATH" .venv/bin/bsfem doctor
say ".venv has $build."
