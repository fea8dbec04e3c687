# PETSc with MUMPS, MPI and the rest from conda-forge. It needs no root. docs/install.md says how to use it.
name: hoadi
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - openmpi  # or mpich
  - petsc=*=real_*
  - petsc4py
  - mpi4py
  - numpy
  - numba
  - scipy
  - h5py
  - openpyxl
  - defusedxml
  - psutil
  - threadpoolctl
  - tqdm
  - matplotlib-base
  - setuptools
  - pip
