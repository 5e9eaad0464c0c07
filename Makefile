# Every target sets up what it needs in $(VENV). Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# One BLAS thread for each worker, since the workers already fill the cores.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-quick lint docs package examples tutorials benchmarks test-lowest test-providers

demo: $(VENV)/.installed
	$(BIN)/qiskit-mlfast demo

test: $(VENV)/.installed-dev
	$(PYTEST) $(PYTEST_ARGS)

# Every layer, without the tests marked `slow`.
test-quick: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(PYTEST_ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

package: $(VENV)/.installed-dev
	$(BIN)/python tools/check_package.py

examples: $(VENV)/.installed-dev
	$(BIN)/python -m tools.refresh_examples

tutorials: $(VENV)/.installed-dev
	$(BIN)/jupyter execute --inplace tutorials/*.ipynb

benchmarks: $(VENV)/.installed-dev .venv-pennylane/.installed-peer
	for name in speed likelihood marginals device simulators options analysis_options command accuracy scaling calibration reports projectors device_coverage selection direct wide pooling twirls comparing planning randomized; do $(BIN)/python -m benchmarks.$$name || exit; done
	$(BIN)/python -m benchmarks.large floors

# The lower bounds have wheels for Python 3.10.
test-lowest:
	mkdir -p build
	sed -n '/^dependencies = /,/^]/s/ *"\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > build/lowest.txt
	$(MAKE) test VENV=.venv-lowest PIP_ARGS="-c build/lowest.txt"

# Each adapter gets an environment of its own, since AQT's and IQM's pin older versions of Qiskit.
PROVIDERS ?= ddsim braket aqt iqm ionq
ADAPTER_ddsim = mqt.ddsim
ADAPTER_braket = qiskit-braket-provider
ADAPTER_aqt = qiskit-aqt-provider
ADAPTER_iqm = iqm-client[qiskit]>=35,<36
ADAPTER_ionq = qiskit-ionq

test-providers: $(PROVIDERS:%=test-provider-%)

test-provider-%: .venv-%/.installed-adapter
	.venv-$*/bin/pytest tests/providers -k $* $(PYTEST_ARGS)

.PRECIOUS: .venv-%/.installed-adapter
.venv-%/.installed-adapter: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -e . pytest "$(ADAPTER_$*)"
	touch $@

# A peer in one benchmark, which runs it in a process of its own.
.venv-pennylane/.installed-peer:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q pennylane
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(PIP_ARGS) -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q $(PIP_ARGS) -e ".[dev]"
	touch $@ $(VENV)/.installed
