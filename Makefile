# Needs only Python 3.11 or newer. Everything is installed into .venv, at the versions in constraints.txt.
PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test lint bench paper openapi constraints

# Start the service, solve a real feeder over HTTP, and keep serving.
run: .venv/runtime-installed
	@RADIAL_OPF_LOG_LEVEL=$${RADIAL_OPF_LOG_LEVEL:-warning} exec $(BIN)/radial-opf serve --port $(PORT) --example

test: lint
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev-installed
	$(BIN)/python -m benchmarks

# Reproduce Section VII of the paper, for docs/paper.md.
paper: .venv/dev-installed
	$(BIN)/python -m benchmarks.paper

openapi: .venv/runtime-installed
	$(BIN)/radial-opf openapi > .venv/openapi.json
	mv .venv/openapi.json openapi/openapi.json

# Pin what is installed. Use the oldest supported Python, whose versions also suit the newer ones.
constraints: .venv/dev-installed
	$(BIN)/python -m pip list --format freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: set PYTHON.")'
	$(PYTHON) -m venv .venv

.venv/runtime-installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/dev-installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/runtime-installed
