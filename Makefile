PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test lint notebooks docs

demo: $(READY)
	$(BIN)/pyrocopula demo

test: $(READY)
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

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
