# Every target does its own set-up, in .venv.
PYTHON ?= python3
ARGS ?= model=systemic_risk gamma=10

BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-slow lint wheel install

run: .venv/installed
	$(BIN)/python scripts/train.py $(ARGS)

test: .venv/installed-dev
	$(PYTEST)

test-slow: .venv/installed-dev
	$(PYTEST) -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

wheel: .venv/installed-dev
	rm -rf dist
	$(BIN)/python -m build --outdir dist .

install: .venv/installed

# torch comes first and alone, so that no other package picks its version.
.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] < (3, 14))' 2>/dev/null || { \
	  echo "stackelberg-mfg needs Python 3.11, 3.12 or 3.13, and $(PYTHON) is $$($(PYTHON) -V 2>&1 | grep '^Python' || echo 'missing')."; \
	  echo "Name one, as in: make $(MAKECMDGOALS) PYTHON=python3.11"; exit 1; } >&2
	@echo "Installing into .venv. The first time takes a few minutes."
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable ".[dev]"
	touch $@
