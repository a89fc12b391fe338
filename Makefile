# Each target first sets up what it needs in $(VENV): see docs/install.md.

VENV ?= .venv-masslump
# Seconds after which a test run counts as hung.
TIMEOUT ?= 1200
# Processes that share the serial tests; 0 runs them in pytest's own.
JOBS ?= auto

BOOTSTRAP = VENV="$(VENV)" bash .ci/bootstrap
RUN = . "$(VENV)/bin/activate" &&
# MPICH and Open MPI both end all ranks at this limit.
MPIRUN = MPIEXEC_TIMEOUT=$(TIMEOUT) mpirun

export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# Open MPI 4 and 5 refuse more ranks than cores without these.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
# MPICH's idle ranks spin at full speed, and with more ranks than cores starve those that have work.
test-serial test-mpi test-ranks: export MPIR_CVAR_CH4_PROGRESS_THROTTLE ?= 1
test-serial test-mpi test-ranks: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT ?= 100

.PHONY: help demo env test test-serial test-mpi test-ranks lint docs package
.NOTPARALLEL:

help:
	@echo "make demo        run an elastic shot on two ranks (options: ARGS=--help)"
	@echo "make test        run the tests in serial and on three ranks (pytest's options: ARGS=...)"
	@echo "make test-ranks  run all features together on 16 ranks, against one (not part of make test)"
	@echo "make lint        run ruff and mypy"
	@echo "make docs        build the manual into site/"
	@echo "make package     build the wheel, and check it outside the checkout"
	@echo "make env         only set up $(VENV), with all that the demos need"

env:
	@$(BOOTSTRAP) demos

demo:
	@$(BOOTSTRAP) io plot
	$(RUN) mpirun -n 2 python dolfinx_demos/demo_elastic_shot.py $(ARGS)

test: test-serial test-mpi

# A serial test that hangs ends the run with the stack of every thread.
test-serial:
	@$(BOOTSTRAP) test
	$(RUN) python -m pytest -n $(JOBS) --maxprocesses 8 --dist worksteal --max-worker-restart 0 \
	  -o faulthandler_timeout=$(TIMEOUT) -o faulthandler_exit_on_timeout=true $(ARGS)

# The first failure ends the run, since the ranks may be out of step after it.
# Status 5 means that ARGS selected only serial tests.
test-mpi:
	@$(BOOTSTRAP) test
	$(RUN) $(MPIRUN) -n 3 python -m mpi4py -m pytest -q -x -p no:cacheprovider $(ARGS) $(if $(ARGS),|| test $$? = 5)

test-ranks:
	@$(BOOTSTRAP) test
	$(RUN) MPIEXEC_TIMEOUT=$(TIMEOUT) python .ci/many_ranks.py $(ARGS)

lint:
	@$(BOOTSTRAP) lint test
	$(RUN) ruff check . && ruff format --check . && mypy

docs:
	@$(BOOTSTRAP) docs
	$(RUN) mkdocs build --strict --config-file .mkdocs.yml

package:
	@$(BOOTSTRAP) package
	$(RUN) bash .ci/check-package
