# The environment of `make setup`. By hand, from the root of a clone:  conda env create -f environment.yml
name: bsfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - libblas=*=*openblas  # The solver otherwise picks BLIS, with which small factorisations are slower.
  - petsc4py
  - slepc4py
  - mpich
  - c-compiler
  - python-gmsh
  - numpy
  - scipy
  - sympy
  - matplotlib-base
  - pillow
  - pint
  - pyvista
  - meshio
  - h5py
  - threadpoolctl
  - tifffile
  - tomli-w
  - tqdm
  - pip
  - pip:
      - .
