PYTHON ?= python3
BIN := .venv/bin
# The napari tests need a display, and skip without one.
SCREEN := $(if $(DISPLAY),,$(if $(shell command -v xvfb-run),xvfb-run --auto-servernum))
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
UV ?= uv
OLDEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.14
# Without stored bytecode, each process that a test starts would compile its imports again.
TEST_VARIABLES := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=
PYTEST_OPTIONS := -q -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-oldest test-newest lint site pictures benchmarks

demo: .venv/installed
	$(BIN)/gpurecon demo -o demo

test: .venv/installed-dev
	$(TEST_VARIABLES) $(SCREEN) $(BIN)/pytest $(PYTEST_OPTIONS) $(TESTS)

# The lowest version of each dependency that pyproject.toml allows.
test-oldest:
	$(UV) venv --quiet --clear --python $(OLDEST_PYTHON) build/oldest
	$(UV) pip install --quiet --python build/oldest --resolution lowest-direct --editable '.[dev]'
	$(TEST_VARIABLES) $(SCREEN) build/oldest/bin/pytest $(PYTEST_OPTIONS) $(TESTS)

# The newest Python for which all that the tests need has wheels, and each dependency's newest version.
test-newest:
	$(UV) venv --quiet --clear --python $(NEWEST_PYTHON) build/newest
	$(UV) pip install --quiet --python build/newest --editable '.[dev]'
	$(TEST_VARIABLES) $(SCREEN) build/newest/bin/pytest $(PYTEST_OPTIONS) $(TESTS)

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
