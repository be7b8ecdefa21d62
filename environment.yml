# The stack that `make env`, CI and the Docker image build.
name: cdmsgfem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - slepc4py
  - mpich
  - libblas=*=*openblas  # else the choice may fall on BLIS, with the reference LAPACK
  - c-compiler
  - python-gmsh
  # What pyproject.toml asks for, so that pip adds no second HDF5 or BLAS.
  - charset-normalizer
  - h5py
  - matplotlib-base
  - meshio
  - numpy
  - pandas
  - psutil
  - scipy
  - threadpoolctl
  - tqdm
  - vtk-base
  - pip
