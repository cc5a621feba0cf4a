# Each target sets up .venv first. Only that step needs the network.
VENV ?= .venv
BIN := $(VENV)/bin
# Ray has no wheels for a Python as soon as that comes out.
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))' 2>/dev/null && echo $$python && break; done)

# The oldest Ray that is supported, and the first with tokens, which are off by default there.
OLDER_RAYS := 2.49.2 2.52.1
NEWEST_PYTHON := 3.14
# `test-all` runs the tests of Python and PyTorch together on Ray, in the order that this seed gives.
SEED ?= 1
# The tests start hundreds of processes. With this variable, each would compile Ray and us again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all soak check bench install install-all clean

demo: $(VENV)/.runtime
	$(BIN)/dcesh run examples/demo.dcesh -t cluster/laptop.yaml

# The tests of behaviour run in one process, and a share of them on Ray too: see tests/conftest.py.
test: check
	$(BIN)/python -m pytest --quick -n 2 --dist loadgroup

# The rest of them on Ray, and what needs large libraries, several hosts or other versions.
test-all: install-all
	$(BIN)/python -m pytest --heavy --seed $(SEED) -n 2 --dist loadgroup

soak: $(VENV)/.dev
	$(BIN)/python -m tests.soak 1200

check: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: $(VENV)/.heavy $(VENV)/.train
	$(BIN)/python -m benchmarks
	PYTHONPATH=$(VENV)/train $(BIN)/python -m benchmarks groups

install: $(VENV)/.dev

install-all: $(VENV)/.heavy $(OLDER_RAYS:%=$(VENV)/.ray-%) $(VENV)/.newest-python

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

# Debian's Python comes without ensurepip; there, a pip that is already installed seeds the venv.
$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 to 3.14 is needed: make PYTHON=/path/to/python" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) || \
		{ $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install pip; }

# The demo needs far fewer packages than the tests.
$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.runtime

$(VENV)/.heavy: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[heavy]'
	@touch $@

# Ray Train needs these. They are kept apart, so that only its benchmark has pyarrow.
$(VENV)/.train: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps \
		--target $(VENV)/train pyarrow tensorboardX
	@touch $@

# Ray's workers start more slowly beside pyarrow, so only one of these has it.
$(VENV)/.ray-%: $(VENV)/.dev
	$(BIN)/python -m venv --without-pip $(VENV)/ray-$*
	$(BIN)/python -m pip --python $(VENV)/ray-$*/bin/python install --quiet --no-compile \
		--disable-pip-version-check --editable '.[test,examples]' 'ray==$*' $(if $(filter 2.52%,$*),pyarrow)
	@touch $@

$(VENV)/.newest-python: $(VENV)/.dev
	python$(NEWEST_PYTHON) -m venv $(VENV)/newest-python 2>/dev/null || \
		micromamba create --yes --quiet --prefix $(abspath $(VENV))/newest-python -c conda-forge python=$(NEWEST_PYTHON) pip || \
		{ echo "test-all needs python$(NEWEST_PYTHON), or micromamba to fetch it" >&2; exit 1; }
	$(VENV)/newest-python/bin/python -m pip install --quiet --no-compile \
		--disable-pip-version-check --editable '.[test]'
	@touch $@
