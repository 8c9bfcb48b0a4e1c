# Each target sets up the virtual environment that it needs. On Windows, run GNU make in Git Bash.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
# The tests read pages and outputs as UTF-8, which is not Python's default there.
export PYTHONUTF8 := 1
else
PYTHON ?= python3
SCRIPTS := bin
endif
BIN := .venv/$(SCRIPTS)
INSTALL := $(BIN)/python -m pip install --quiet
# Backends whose absence fails the tests, such as torch, torch:cuda or cupy.
REQUIRE ?= numpy,torch,jax,array_api_strict
# The CPU build where pip finds one, since the ordinary one brings gigabytes of CUDA libraries.
TORCH := torch==2.13.0
JAX := jax==0.10.*
EXTRAS := io,plot,datasets,baselines,dask,xarray,sklearn
PYTEST = -m pytest -n 2 --dist loadfile --require-backends=$(REQUIRE)
# The environment of `test-lowest`, and the backends that it gets besides NumPy.
LOWEST ?= .venv-lowest
LOWEST_BACKENDS ?= torch,jax
BENCH := $(BIN)/python asv_benchmarks/run.py

.PHONY: demo test test-all test-lowest coverage lint docs tutorials
.PHONY: bench-check bench bench-compare bench-report bench-plot bench-table bench-gpu

demo: .venv/core
	$(BIN)/funmix demo $(ARGS)

test test-all test-lowest coverage: export OMP_NUM_THREADS := 1
# Without XLA's optimisations, JAX compiles in half the time. `test-all` has them on.
test test-lowest coverage: export JAX_DISABLE_MOST_OPTIMIZATIONS := 1

test: .venv/dev
	$(BIN)/python $(PYTEST) -m 'not slow' $(ARGS)

test-all: .venv/dev
	$(BIN)/python $(PYTEST) $(ARGS)

test-lowest: REQUIRE = numpy,array_api_strict,$(LOWEST_BACKENDS)
test-lowest: $(LOWEST)/ready
	$(LOWEST)/$(SCRIPTS)/python $(PYTEST) -m 'not slow' $(ARGS)

coverage: .venv/dev
	$(BIN)/python $(PYTEST) -m 'not slow' --cov --cov-report=term --cov-report=html $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

# Sphinx keeps the pages of names that no longer exist, so each build starts afresh.
docs: .venv/docs
	rm -rf build/docs docs/generated
	$(BIN)/python -m sphinx --fail-on-warning --quiet docs build/docs

# This runs the tutorials, which fetch the public data, and rewrites their pages and pictures.
tutorials: .venv/dev
	$(BIN)/python docs/tutorials/render.py $(ARGS)

bench-check: .venv/dev
	$(BENCH) check
	$(BENCH) smoke

bench: .venv/bench
	$(BENCH) quick $(ARGS)

bench-compare: .venv/bench
	$(BENCH) compare $(ARGS)

bench-report bench-plot bench-table: bench-%: .venv/bench
	$(BENCH) $* $(ARGS)

# This makes an environment of its own, and only once it has found a GPU.
bench-gpu:
	$(PYTHON) asv_benchmarks/gpu.py $(ARGS)

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/dev: .venv/core tests/requirements.txt
	$(INSTALL) -r tests/requirements.txt '$(JAX)' --editable '.[$(EXTRAS)]'
	$(INSTALL) '$(TORCH)+cpu' 2>/dev/null || $(INSTALL) '$(TORCH)'
	touch $@

.venv/docs: .venv/core docs/requirements.txt
	$(INSTALL) -r docs/requirements.txt --editable '.[io,plot,sklearn]'
	touch $@

.venv/bench: .venv/dev
	$(INSTALL) spams-bin || echo "SPAMS is not available; its rows will skip."
	touch $@

$(LOWEST)/ready: pyproject.toml tests/requirements.txt tests/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tests/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/$(SCRIPTS)/python -m pip install --quiet -c $(LOWEST)/constraints.txt \
		-r tests/requirements.txt --editable '.[$(EXTRAS),$(LOWEST_BACKENDS)]'
	touch $@
