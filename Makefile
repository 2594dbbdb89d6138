PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
ALL_CORES := --numprocesses auto --dist worksteal

.PHONY: demo docs test test-quick test-lowest lint install

demo: $(VENV)/installed
	$(BIN)/rifle-cvx demo

test: $(VENV)/installed
	$(BIN)/python -m pytest $(ALL_CORES)

test-quick: $(VENV)/installed
	$(BIN)/python -m pytest $(ALL_CORES) -m "not slow"

# Every dependency at the floor that pyproject.toml declares. Those floors have wheels for Python 3.11.
test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -m pytest $(ALL_CORES) $(TESTS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[docs]"
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@

$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[dev]"
	touch $@
