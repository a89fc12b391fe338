# From the top of the checkout:
#
#   docker build -f docker/Dockerfile -t basix-masslump .
#
# With --build-arg BASE=ghcr.io/fenics/dolfinx/dolfinx:v0.11.0 the image uses that base's DOLFINx.
ARG BASE=docker.io/library/debian:trixie-slim
FROM ${BASE}

COPY .ci/apt-packages .ci/bootstrap .ci/requirements.py /basix-masslump/.ci/
COPY pyproject.toml /basix-masslump/

# The home folder holds the compile caches. It is open to all, so that --user can name anyone,
# also after a derived image has run Python as root.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      $(grep -v '^#' /basix-masslump/.ci/apt-packages) \
 && rm -rf /var/lib/apt/lists/* \
 && VENV=/opt/masslump PIP_NO_CACHE_DIR=1 bash /basix-masslump/.ci/bootstrap test \
 && (getent passwd 1000 || useradd --uid 1000 --home-dir /home/user user) \
 && install -d -m 1777 /home/user /home/user/.cache /basix-masslump/output

# PYTHONPATH stays as it is: the official image finds DOLFINx through it.
ENV PATH=/opt/masslump/bin:$PATH \
    VENV=/opt/masslump \
    HOME=/home/user \
    XDG_CACHE_HOME=/home/user/.cache \
    PYTHONPYCACHEPREFIX=/home/user/.cache/python \
    HYPOTHESIS_STORAGE_DIRECTORY=/home/user/.cache/hypothesis \
    PYTEST_ADDOPTS="-p no:cacheprovider" \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

WORKDIR /basix-masslump
COPY --chown=1000 . .
USER 1000
CMD ["bash"]
