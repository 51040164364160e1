PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installed first, so that the package's open range does not fetch another build.
TORCH := torch==2.13.0

.PHONY: demo test lint

demo: $(VENV)/.core
	$(BIN)/gpasv demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q $(TORCH) -e .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install -q $(TORCH) -e ".[dev]"
	touch $@
