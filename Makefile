PYTHON ?= python3
BIN := .venv/bin

AEDES := 1.2.0

.PHONY: demo test lint aedes

demo: .venv/installed
	$(BIN)/cbsm demo

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The second broker of the tests. It needs Node.js 18.20 or later.
aedes: .venv/aedes/$(AEDES)

.venv/aedes/$(AEDES):
	npm install --prefix .venv/aedes --no-save --no-package-lock --ignore-scripts --no-audit \
		--no-fund --loglevel error aedes@$(AEDES)
	touch $@

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/installed
