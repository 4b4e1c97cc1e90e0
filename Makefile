PYTHON ?= python3
NEWER_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= 2
PYTEST := -m pytest -n $(WORKERS) --dist loadfile
CPP := $(wildcard $(addprefix wolfe_jax/_native/,*.h */*.h */*.cc))
KERNEL := build/kernel-is-current
tests = $(1:%=tests/test_%.py)

OF_ANSWERS := $(call tests,solve awkward hard_cases options warm_starts quadratic_rows \
	least_squares priorities path hostile close_calls)
OF_DERIVATIVES := $(call tests,derivatives degenerate_derivatives)
OF_KERNEL := $(OF_ANSWERS) tests/test_kernel.py -k "not two_phase and not mixes"
OF_JAXS_INTERFACE := $(call tests,derivatives batching plain_calls)

# Users can do without the kernel. A developer should hear at once that it does not compile.
export WOLFE_JAX_REQUIRE_KERNEL := 1

.PHONY: demo kernel wheel test test-lockstep test-widths test-sanitized test-oldest test-newest \
	test-install cross gpu-check gpu-rehearsal gpu-test lint docs bench

demo: $(KERNEL)
	$(BIN)/python examples/demo.py

kernel: $(KERNEL)

# From an sdist, so that no file of this checkout's own gets in. On Linux it is a manylinux wheel.
wheel: $(VENV)/with-build
	rm -rf dist
	WOLFE_JAX_MANYLINUX=1 $(BIN)/python -m build

test: $(VENV)/with-test $(VENV)/torch $(KERNEL)
	$(BIN)/python $(PYTEST)

# The same tests of the JAX solver, run as a GPU runs it.
test-lockstep: $(VENV)/with-test $(KERNEL)
	WOLFE_JAX_SCHEDULE=lockstep $(BIN)/python $(PYTEST) $(OF_ANSWERS) $(OF_DERIVATIVES) \
		$(call tests,mpc mpc_terms layer plain_calls batching) -k "not two_phase"

# `make test` runs the widest build that this processor has. These are the others, and the width of
# AVX-512 in ordinary instructions, which runs anywhere.
test-widths: $(VENV)/with-test $(KERNEL)
	CXXFLAGS="-DWOLFE_LANES=8 -Wno-psabi -Werror" \
		$(BIN)/python build_kernel.py --only portable --into build/eight-lanes
	set -e; for library in build/eight-lanes/portable.* $$($(BIN)/python -c \
		"from wolfe_jax._native import library; print(*library.runnable_builds()[:-1])"); do \
		echo $$library; _WOLFE_JAX_KERNEL=$$library $(BIN)/python $(PYTEST) $(OF_KERNEL); done

# Needs GCC on Linux. Python is not built with the sanitisers, so their runtime is loaded first, and
# what Python and XLA never free is not reported.
test-sanitized: $(VENV)/with-test
	CXX=g++ CXXFLAGS="-O1 -g1 -UNDEBUG -DWOLFE_SANITIZE -fno-sanitize-recover=all \
		-fsanitize=address,undefined,float-cast-overflow" \
		$(BIN)/python build_kernel.py --only portable --into build/sanitized
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
		_WOLFE_JAX_KERNEL=build/sanitized/portable.so \
		$(BIN)/python $(PYTEST) --capture=sys $(OF_KERNEL) tests/test_degenerate_derivatives.py

test-oldest: $(VENV)/oldest/ready $(KERNEL)
	$(VENV)/oldest/bin/python $(PYTEST) $(OF_JAXS_INTERFACE) $(call tests,interop files layer)

# With XLA's optimiser on, as users have it.
test-newest: $(VENV)/newest/ready $(KERNEL)
	XLA_FLAGS= $(VENV)/newest/bin/python $(PYTEST) $(OF_JAXS_INTERFACE) tests/test_kernel.py \
		tests/test_differential.py::test_multipliers_and_bases_agree_where_they_are_unique

# In an environment of its own, the wheel solves a problem, and a failed build says that it failed.
test-install:
	CXXFLAGS=-Werror $(MAKE) wheel
	$(PYTHON) -m venv --clear build/installed
	build/installed/bin/pip install --quiet dist/*.whl
	build/installed/bin/python -I -c "import wolfe_jax; \
		assert wolfe_jax.solve([[1]], [-2], ub=1, implementation='native').x == 1"
	CXXFLAGS=--no-such-flag WOLFE_JAX_REQUIRE_KERNEL= build/installed/bin/pip install --quiet \
		--force-reinstall --no-deps --no-cache-dir dist/*.tar.gz
	build/installed/bin/python -I -c "import wolfe_jax; \
		assert wolfe_jax.solve([[1]], [-2], ub=1, method='dual').x == 1" 2> build/warning.txt
	grep "did not compile" build/warning.txt

# Nothing is run. `make cross CROSS_OPTIONS=` links too, for which zig spends minutes on building
# each system's C++ library.
CROSS_OPTIONS ?= --compile-only
cross: $(VENV)/with-build
	set -e; for target in aarch64-linux aarch64-macos x86_64-windows; do \
		CXXFLAGS=-Werror $(BIN)/python build_kernel.py $(CROSS_OPTIONS) --target $$target \
		--into build/$$target; done

# Compiles for NVIDIA's GPUs without one, under both Pythons' latest JAX.
gpu-check: $(VENV)/gpu/ready $(VENV)/gpu-newest/ready
	$(VENV)/gpu/bin/python -m benchmarks.gpu.budgets
	$(VENV)/gpu-newest/bin/python -m benchmarks.gpu.budgets --only solve

# What `python -m benchmarks.gpu` does on a GPU, at small sizes, with nothing built or installed.
gpu-rehearsal: $(VENV)/bare/ready
	rm -rf build/bare && mkdir -p build/bare
	git ls-files -z wolfe_jax benchmarks testbed | xargs -0 cp --parents -t build/bare
	cd build/bare && $(abspath $(VENV))/bare/bin/python -m benchmarks.gpu --rehearse

gpu-test:
	@nvidia-smi -L || { echo "make gpu-test needs an NVIDIA GPU and its driver" >&2; exit 1; }
	$(MAKE) $(VENV)/with-test $(VENV)/with-cuda $(KERNEL)
	$(BIN)/python $(PYTEST) --gpu $(OF_ANSWERS) $(OF_DERIVATIVES) \
		$(call tests,two_phase smoothing mpc mpc_terms)

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/clang-tidy --quiet $(filter %.cc,$(CPP)) -- -std=c++20 -I wolfe_jax/_native \
		-isystem "$$($(BIN)/python -c "import build_kernel; print(build_kernel.checkout_headers())")"

# To read the site: python3 -m http.server --directory site
docs: $(VENV)/with-docs
	$(BIN)/python docs/site/build.py

bench: $(VENV)/with-bench $(KERNEL)
	$(BIN)/python -m benchmarks.speed

$(KERNEL): $(CPP) build_kernel.py $(VENV)/base
	$(BIN)/python build_kernel.py
	touch $@

$(VENV)/base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# By name, pip finds the project installed and adds the extra without building it again.
$(VENV)/with-%: $(VENV)/base
	$(BIN)/pip install --quiet "wolfe-jax[$*]"
	touch $@

# A release that is known to work. A range could take a CUDA build of several GB.
$(VENV)/torch: $(VENV)/base
	$(BIN)/pip install --quiet torch==2.13.0
	touch $@

$(VENV)/bare/ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet jax scipy
	touch $@

# The oldest versions, the newest and the CUDA plugins each get an environment of their own. All of
# them load the one kernel that is built in place.
$(VENV)/oldest/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	grep -oE '"[a-z]+>=[0-9.]+"' $< | grep -v hatchling | tr -d '"' | sed 's/>=/==/' > $(@D)/lowest.txt
	$(@D)/bin/pip install --quiet --constraint $(@D)/lowest.txt --editable ".[test]"
	touch $@

$(VENV)/newest/ready: pyproject.toml
	$(NEWER_PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[test]"
	touch $@

$(VENV)/gpu/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[gpu-check]"
	touch $@

$(VENV)/gpu-newest/ready: pyproject.toml
	$(NEWER_PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[gpu-check]"
	touch $@
