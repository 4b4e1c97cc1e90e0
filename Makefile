PYTHON ?= python3
NEWER_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n 2 --dist loadfile
# The tests of what a form of the operations can change.
OF_PLAIN_CALLS := solve awkward hard_cases options quadratic_rows least_squares priorities path
OF_SOLVING := lockstep derivatives smoothing $(OF_PLAIN_CALLS)

.PHONY: demo test test-lockstep test-large test-optimised test-oldest test-newest \
	gpu-check lint docs bench

demo: $(VENV)/base
	$(BIN)/python examples/demo.py

test: $(VENV)/with-test
	$(BIN)/python $(PYTEST)

test-lockstep: $(VENV)/with-test
	WOLFE_JAX_SCHEDULE=lockstep $(BIN)/python $(PYTEST) $(OF_SOLVING:%=tests/test_%.py)

test-large: $(VENV)/with-test
	TEST_AS_LARGE=1 $(BIN)/python $(PYTEST) $(OF_PLAIN_CALLS:%=tests/test_%.py)

test-optimised: $(VENV)/base
	$(BIN)/python -m benchmarks.sweep --quick

test-oldest: $(VENV)/oldest/ready
	$(VENV)/oldest/bin/python $(PYTEST) tests/test_interop.py tests/test_files.py tests/test_eager.py \
		tests/test_derivatives.py -k "not heavy and not mixes and not second_derivatives"

test-newest: $(VENV)/newest/ready
	$(VENV)/newest/bin/python $(PYTEST) tests/test_compiler.py tests/test_ops.py tests/test_eager.py \
		tests/test_solve.py
	$(VENV)/newest/bin/python -m benchmarks.sweep --quick

gpu-check: $(VENV)/gpu/ready
	$(VENV)/gpu/bin/python -m benchmarks.gpu_check

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# To read the site: python3 -m http.server --directory site
docs: $(VENV)/with-docs
	$(BIN)/python docs/site/build.py

# With an NVIDIA driver, JAX's CUDA libraries are installed too.
bench: $(VENV)/with-bench $(if $(shell nvidia-smi -L 2>/dev/null),$(VENV)/with-cuda)
	$(BIN)/python -m benchmarks.speed

$(VENV)/base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/with-%: $(VENV)/base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# The CUDA plugin, the oldest versions and the newest each get an environment of their own.
$(VENV)/gpu/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[gpu-check]"
	touch $@

$(VENV)/oldest/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	grep -oE '"[a-z]+>=[0-9.]+"' $< | tr -d '"' | sed 's/>=/==/' > $(@D)/lowest.txt
	$(@D)/bin/pip install --quiet --constraint $(@D)/lowest.txt --editable ".[test]"
	touch $@

$(VENV)/newest/ready: pyproject.toml
	$(NEWER_PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[test]"
	touch $@
