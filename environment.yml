# claire-py with MPI and PETSc. In a clone: conda env create -f environment.yml
name: claire-py
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - openmpi  # Or mpich.
  - mpi4py
  - mpi4py-fft
  - petsc4py
  - pip
  - pip:
      - .
