# From the root of a clone:  conda env create -f environment.yml
name: bsfem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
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
