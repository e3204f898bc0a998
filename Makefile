# Every target makes its own environment in .venv. Choose the interpreter with: make test PYTHON=python3.13
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif

.PHONY: demo test lint benchmark

demo: .venv/has-endemia
	$(BIN)/python -c "import os; os.makedirs('demo', exist_ok=True)"
	$(BIN)/endemia analyse boarding-school --report demo/boarding-school.html
	$(BIN)/endemia analyse measles --report demo/measles.html

test: .venv/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Some of them: make benchmark CASES="A B"
benchmark: .venv/has-benchmark
	$(BIN)/python benchmarks/run.py $(CASES)

.venv/pyvenv.cfg:
	$(PYTHON) -c "import sys; sys.exit('Endemia needs Python 3.11 or newer.' if sys.version_info < (3, 11) else 0)"
	$(PYTHON) -m venv .venv

.venv/has-endemia: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -c "open('$@', 'w')"

.venv/has-%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	$(BIN)/python -c "open('$@', 'w')"
