PYTHON ?= python3
VENV ?= .venv
# On a cluster, `make EXTRAS=test` leaves PyPI's MPICH out and uses the site's MPI.
EXTRAS ?= mpich,test

MPIEXEC ?= mpirun
# Under `-m mpi4py` a failure on one rank ends all of them.
MPI_TESTS = python -m mpi4py -m pytest --only-mpi --exitfirst --quiet -p no:cacheprovider

export PATH := $(abspath $(VENV))/bin:$(PATH)

KERNELS := $(wildcard lattice/kernels/*.pyx lattice/kernels/*.pxi lattice/kernels/*.h analytics/*.pyx)

.PHONY: install run test test-slow lint clean

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml setup.py $(KERNELS)
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable '.[$(EXTRAS)]'
	touch $@

run: install
	$(MPIEXEC) -n 2 python drivers/hmc.py

test: install
	pytest -n 2 --dist worksteal -m 'not slow and not mpi'
	$(MPIEXEC) -n 2 $(MPI_TESTS) $(shell grep -rl 'mark.mpi' tests --include '*.py')
	$(MPIEXEC) -n 3 $(MPI_TESTS) $(shell grep -rl 'mark.mpi' tests --include '*.py')
	$(MPIEXEC) -n 4 $(MPI_TESTS) tests/lattice/test_halos_*.py tests/solvers/test_chain_is_the_same_*.py

test-slow: install
	pytest -m slow --timeout 0 -v

$(VENV)/linters: $(VENV)/installed
	$(VENV)/bin/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["lint"])' \
		| xargs $(VENV)/bin/python -m pip install --quiet
	touch $@

# mypy cannot follow package_dir, so it gets a scratch package of links.
lint: $(VENV)/linters
	ruff check .
	ruff format --check .
	cython-lint $(filter-out %.h,$(KERNELS))
	mkdir -p build/typing/denseqcd && touch build/typing/denseqcd/__init__.py
	for part in lattice solvers analytics drivers; do ln -sfn ../../../$$part build/typing/denseqcd/$$part; done
	cd build/typing && mypy --config-file ../../pyproject.toml -p denseqcd

clean:
	rm -rf build dist *.egg-info lattice/kernels/*.so analytics/*.so $(VENV)/installed
