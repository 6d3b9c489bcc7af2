PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint notebooks docs environment

demo: $(READY)-for-demo
	$(BIN)/pyrocopula demo

# The package is compiled once here, for the many processes that the tests start.
test: $(READY)
	@$(BIN)/python -m compileall -q pyrocopula
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(READY)
	$(BIN)/python notebooks/run.py

docs: $(READY)
	$(BIN)/mkdocs build --quiet
	@echo "The manual is in site/. To read and search it, run: $(BIN)/mkdocs serve"

$(READY)-for-demo: pyproject.toml constraints.txt | environment
	$(INSTALL) .
	@touch $@

$(READY): pyproject.toml constraints.txt | environment
	$(INSTALL) ".[dev]"
	@touch $@ $@-for-demo

# An environment that exists may be the user's own, so it is never deleted here.
environment:
	@test -e .venv || $(PYTHON) $(IS_RECENT) || { \
	    echo "This needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12" >&2; exit 1; }
	@test -e .venv || $(PYTHON) -m venv .venv
	@{ $(BIN)/python $(IS_RECENT) && $(BIN)/pip --version; } > /dev/null 2>&1 || { \
	    echo ".venv is broken, has been moved, or has a Python older than 3.11." \
	        "Remove it with 'rm -rf .venv', and run make again." >&2; exit 1; }
