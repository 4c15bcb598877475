PYTHON ?= python3
BIN := .venv/bin
# The pinned versions are those tested on Python 3.11; a later Python takes the newest that suit it.
PINS = $(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info < (3, 12)))')

.PHONY: demo test lint surface

demo: .venv/.base
	@$(BIN)/streamopt demo

test: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

surface: .venv/.dev
	$(BIN)/python tests/surface.py

.venv/.base: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	@echo "Installing streamopt into .venv, once."
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(PINS) -e .
	@touch $@

.venv/.dev: .venv/.base
	$(BIN)/pip install -q $(PINS) -e '.[test,lint]'
	@touch $@
