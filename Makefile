PYTHON ?= python3
VENV ?= .venv
COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

# The tests start hundreds of processes, and each would otherwise compile rowfit again.
unexport PYTHONDONTWRITEBYTECODE

SOURCES := $(sort $(shell find cli core engine sdk service solvers storage -type f -not -name '*.pyc'))
# The strict editable install links each file, so it is redone when the list of files changes.
LINKED := $(VENV)/.linked-$(firstword $(shell echo $(SOURCES) | cksum))

.PHONY: install demo test test-slow test-cluster lint format bench reproduce up down clean

install: $(LINKED)

demo: $(LINKED) $(VENV)/.extra-demo
	$(BIN)/rowfit demo

test: $(LINKED) $(VENV)/.extra-test
	$(BIN)/pytest -n 2

test-slow: $(LINKED) $(VENV)/.extra-test
	$(BIN)/pytest -n 2 --dist loadfile -m slow

test-cluster: $(LINKED) $(VENV)/.extra-test
	$(BIN)/pytest -m cluster

up: .env
	@mkdir -p data
	$(COMPOSE) up --detach --build
	@echo "rowfit is at http://$$($(COMPOSE) port api 8000). Its key is in .env. Jobs read ./data."

down:
	$(COMPOSE) down

.env:
	@umask 077 && echo "ROWFIT_API_KEY=$$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')" > $@

lint: $(LINKED) $(VENV)/.extra-lint $(VENV)/.extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.extra-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: $(LINKED) $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks.speed$(if $(AGAINST),.against $(AGAINST)) $(ONLY)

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
