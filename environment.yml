# DOLFINx from conda-forge, for macOS, ARM and older Linux: see docs/install.md.
name: basix-masslump
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - make
  - pip
  - cffi
  - scipy>=1.11
  # Most of the extras io and plot. pip adds the rest.
  - h5py
  - meshio
  - netcdf4
  - matplotlib-base
