# Everything installs into .venv, and runs with .venv/bin first on PATH so that its own mpirun is used.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS ?= 1

.PHONY: setup demo test lint acceptance trials reproduce bench peers check-package check-paraview check-hosts

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt environment.yml scripts/setup.sh scripts/wheel-obstacle.sh
	bash scripts/setup.sh
	touch $@

demo: setup
	mpirun -n 2 bsfem run brusselator-2 --out results/demo --overwrite
	bsfem plot results/demo

test: setup
	pytest -n 2 --dist worksteal

lint: setup
	ruff check .
	ruff format --check .
	mypy

acceptance: setup
	pytest -n 2 --dist worksteal -m slow

trials: setup
	python -m trials $(if $(FIRST),--first $(FIRST)) $(if $(COUNT),--count $(COUNT))

reproduce: setup
	python -m analysis.theory
	mpirun -n 2 python -m analysis.simulations
	python -m analysis.spectral
	python -m analysis.wave_pinning
	python -m analysis.diagrams
	python -m analysis.figures
	mpirun -n 2 python -m analysis.gallery

bench: setup
	python -m benchmarks.race
	python -m benchmarks.spectral
	python -m benchmarks.models
	python -m benchmarks.images
	mpirun -n 2 python -m benchmarks.serial_work
	python -m benchmarks.steady $(if $(CELL),--cell "$(CELL)")
	python -m benchmarks.scale $(if $(CELL),--cell "$(CELL)")

peers: setup
	bash benchmarks/peers/install.sh

check-package: setup
	bash scripts/check-package.sh

check-hosts: setup
	bash scripts/check-hosts.sh

check-paraview: setup
	mpirun -n 2 bsfem run nucleus --out results/paraview --overwrite --set output.every=1
	python scripts/check_paraview.py results/paraview
