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
  # The extras io and plot.
  - h5py
  - meshio
  - netcdf4
  - segyio
  - matplotlib-base
