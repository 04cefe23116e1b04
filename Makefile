PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

SOURCES := $(sort $(shell find cli core engine sdk service solvers storage -type f -not -name '*.pyc'))
# The strict editable install links each file, so it is redone when the list of files changes.
LINKED := $(VENV)/.linked-$(firstword $(shell echo $(SOURCES) | cksum))

.PHONY: install demo test test-slow lint format bench reproduce clean

install: $(LINKED)

demo: $(LINKED) $(VENV)/.extra-demo
	$(BIN)/rowfit demo

test: $(LINKED) $(VENV)/.extra-test
	$(BIN)/pytest -n 2

test-slow: $(LINKED) $(VENV)/.extra-test
	$(BIN)/pytest -m slow

lint: $(LINKED) $(VENV)/.extra-lint $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.extra-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: $(LINKED) $(VENV)/.extra-test
	$(BIN)/python benchmarks/zarr_fit.py

reproduce: $(LINKED) $(VENV)/.extra-test
	$(BIN)/python -m benchmarks.reproduce

clean:
	rm -rf $(VENV) build *.egg-info

EDITABLE := -c constraints.txt --config-settings editable_mode=strict -e

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(LINKED): pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) $(EDITABLE) .
	@rm -f $(VENV)/.linked-* && touch $@

$(VENV)/.extra-%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) $(EDITABLE) '.[$*]'
	@touch $@
