# PYTHON=/path/to/python chooses the interpreter of a new .venv.
BIN := .venv/bin
RANKS ?= 2

.PHONY: env test demo lint check-package

env:
	@PYTHON="$(PYTHON)" python3 scripts/environment.py

test: env
	$(BIN)/python -m pytest

# The binary wheel brings its own mpiexec. Any other DOLFINx uses the one on PATH.
demo: env
	PATH="$(CURDIR)/$(BIN):$$PATH" mpiexec -n $(RANKS) $(BIN)/python demos/pipes_demo.py

lint: env
	$(BIN)/python -m ruff check
	$(BIN)/python -m ruff format --check
	$(BIN)/python -m mypy

check-package: env
	$(BIN)/python scripts/check_package.py
