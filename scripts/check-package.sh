#!/usr/bin/env bash
# Installs a wheel and a git URL of the committed tree, each in a new environment, and runs them.
# Then it runs the tests with every dependency at the least version that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$root" source
"$root/.venv/bin/python" -m pip wheel --quiet --no-deps --wheel-dir . ./source
wheel=$(echo "$work"/bsfem-*.whl)

install() {
    [ -d "$1" ] || "$root/.venv/bin/python" -m venv "$1"
    "$1/bin/python" -m pip install --quiet --root-user-action ignore --constraint "${3:-$root/constraints.txt}" "$2"
}
simulate() { "$1/bin/mpirun" -n 2 "$1/bin/bsfem" run brusselator-2 --set time.end=20 --out "run-$1"; }

echo "== the wheel, without DOLFINx"
install wheel "$wheel"
wheel/bin/bsfem onset brusselator-1 --degree 1 --vary gamma --between 4 5
wheel/bin/bsfem branches brusselator-2 --vary gamma --between 4.7 4.8
status=0
wheel/bin/bsfem run brusselator-2 2>refusal || status=$?
[ "$status" = 2 ]
grep conda refusal

echo "== the wheel, with DOLFINx"
install wheel "${wheel}[dolfinx]"
simulate wheel

wheel/bin/bsfem stability brusselator-2 --set geometry.shape=ellipse --count 2

echo "== the git URL"
install git "bsfem[dolfinx] @ git+file://localhost$work/source"
simulate git

echo "== the least versions"
"$root/.venv/bin/python" "$root/scripts/floors.py" source/pyproject.toml >floors.txt
install floors "${wheel}[dolfinx,dev]" floors.txt
(cd source && PATH="$work/floors/bin:$PATH" pytest -n 2 --dist worksteal)
echo "Both packages run, and the tests pass on the least versions."
