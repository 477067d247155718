PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
KERNEL_TESTS := tests/exact tests/sampling tests/tensors/test_exact_tuples.py tests/tensors/test_tuple_samplers.py

.PHONY: demo test test-generic check lint bench

demo: .venv/.run  ## Serve the synthetic demo; add flags with ARGS="--port 8080"
	$(BIN)/topdot serve --demo $(ARGS)

test: .venv/.dev  ## Run the tests
	$(BIN)/pytest $(ARGS)

test-generic: .venv/.dev  ## Test the kernels as compiled for a processor with no AVX
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= TOPDOT_CACHE_DIR="$(CURDIR)/.venv/generic-kernels" \
		$(BIN)/pytest -p no:cacheprovider $(KERNEL_TESTS) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint test test-generic  ## Run every check

bench: .venv/.bench  ## Compare with other libraries; choose suites with ARGS="query graphs"
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@
