PYTHON ?= python3
BIN := .venv/bin
# The napari tests need a display, and skip without one.
SCREEN := $(if $(DISPLAY),,$(if $(shell command -v xvfb-run),xvfb-run --auto-servernum))
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint site pictures benchmarks

demo: .venv/installed
	$(BIN)/gpurecon demo -o demo

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(SCREEN) $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

site: .venv/installed-dev
	$(BIN)/mkdocs build --strict

pictures: .venv/installed-dev
	$(SCREEN) $(BIN)/python -m docs.scripts.pictures

benchmarks: .venv/installed-benchmarks
	$(BIN)/python -m benchmarks --write

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ .venv/installed

$(BIN)/python:
	$(PYTHON) -m venv .venv
