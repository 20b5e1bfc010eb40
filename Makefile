PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/pip install --quiet --disable-pip-version-check

# The tests start hundreds of processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-system lint bench

demo: $(VENV)/.has-core
	$(BIN)/daskjl demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n 3 --dist loadfile -m "not system" -ra

test-system: $(VENV)/.has-test $(VENV)/.has-kubernetes $(VENV)/zarr-2 $(VENV)/clouds
	DASKJL_ZARR_2=$(abspath $(VENV))/zarr-2 DASKJL_CLOUD_LIBRARIES=$(abspath $(VENV))/clouds \
		$(BIN)/pytest -n 3 --dist loadfile -m system -ra --durations 15

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# These two variables, where they are set, slow the peers' NumPy down.
bench: $(VENV)/.has-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

$(VENV)/.has-core: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable ".[$*]"
	touch $@

# These two lie beside the environment's packages, whose versions they would otherwise change.
$(VENV)/zarr-2: | $(BIN)/pip
	$(INSTALL) --target $@ --no-deps zarr==2.18.7 numcodecs==0.13.1 asciitree fasteners

$(VENV)/clouds: | $(BIN)/pip
	$(INSTALL) --target $@ gcsfs adlfs

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
