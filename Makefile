PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo quick newest test lint docs bench

demo: $(VENV)/.core
	$(BIN)/jaxsurr demo

# Compiling takes most of the time, so the tests ask for less optimisation, and all the processes
# of one run share a cache of programs.
LIGHT := --xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true
# XLA's older generator of kernels takes half the time. Releases that lack it abort at its flag.
OLDER := --xla_cpu_use_fusion_emitters=false
FLAGS = XLA_FLAGS="$(LIGHT) $$(XLA_FLAGS=$(OLDER) $(BIN)/python -c \
	'import jax; jax.devices(); print("$(OLDER)")' 2>/dev/null)"
quick test: export OPENBLAS_NUM_THREADS = 1
quick test: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS = 0.2
test: $(VENV)/.dev
	cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && JAX_COMPILATION_CACHE_DIR="$$cache" $(FLAGS) \
		$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --durations 10

# These programs stay in the cache, so that a second run only traces them.
quick: $(VENV)/.dev
	JAX_COMPILATION_CACHE_DIR="$(abspath $(VENV))/jax-cache" $(FLAGS) \
		$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile @tests/quick.txt

# The quick tests on what most new users get: Python 3.12 or later, and the newest JAX.
NEWEST := .venv-newest
newest: $(NEWEST)/.newest
	$(NEWEST)/bin/python -m pip install -q --upgrade jax jaxlib
	$(MAKE) quick VENV=$(NEWEST)

$(NEWEST)/.newest: pyproject.toml
	python=$$(.ci/newer-python "$(CURDIR)/$(NEWEST)-python") && \
		$(MAKE) $(NEWEST)/.dev VENV=$(NEWEST) PYTHON="$$python"
	touch $@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxsurr needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
