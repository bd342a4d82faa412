# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The release that the published results used. Any other works too: make test TORCH=torch
TORCH ?= torch==2.13.0

.PHONY: demo test lint wheel-check lowest benchmark speed experiments

demo: $(VENV)/.base
	$(BIN)/ace-gym demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy ace_gym envs experiments

wheel-check: $(VENV)/.dev
	bash .ci/check-install wheel $(BIN)/python

lowest: $(VENV)/.dev
	bash .ci/check-lowest $(BIN)/python

benchmark: $(VENV)/.dev
	$(BIN)/python -m experiments.leaderboard

speed: $(VENV)/.dev
	$(BIN)/python -m experiments.speed

experiments: $(VENV)/.base
	for name in paper published rules convergence env_bounds env_speed plots; do \
		$(BIN)/python -m experiments.$$name || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.base
