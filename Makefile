# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The release that the published results used. Any other works too: make test TORCH=torch
TORCH ?= torch==2.13.0
# Each rewrites its own tables or pictures in the docs. For some only: make experiments NAMES=paper
NAMES ?= paper published rules convergence plots how_it_works critic evaluation \
	env_long_run env_speed env_gradients cluster solver_choice importance tightness units

NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))

.PHONY: demo test lint docs notebook kernel-check wheel-check lowest benchmark speed experiments venv

demo: $(VENV)/.base
	$(BIN)/ace-gym demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy ace_gym envs experiments

docs: $(VENV)/.dev
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/site
	@echo "Open build/site/index.html"

notebook: $(VENV)/.dev
	$(BIN)/python .ci/check-notebook.py examples/quick-start.ipynb

kernel-check: $(VENV)/.dev
	ACE_GYM_CHECK_INDICES=1 $(BIN)/pytest -n 2 tests/solvers tests/envelopes tests/agent/test_properties.py

wheel-check: $(VENV)/.dev
	bash .ci/check-install wheel $(BIN)/python

lowest: $(VENV)/.dev
	bash .ci/check-lowest $(BIN)/python

benchmark: $(VENV)/.dev
	$(BIN)/python -m experiments.leaderboard

speed: $(VENV)/.dev
	$(BIN)/python -m experiments.speed

experiments: $(VENV)/.dev
	for name in $(NAMES); do $(BIN)/python -m experiments.$$name || exit 1; done

venv:
	@$(PYTHON) -c '$(NEW_ENOUGH)' || { \
		echo "ace-gym needs Python 3.11 or later, and $(PYTHON) is not one. Name yours: make PYTHON=python3.12" >&2; \
		exit 1; }
	$(PYTHON) -m venv $(if $(wildcard $(VENV)/pyvenv.cfg),--clear) $(VENV)

# An environment that is absent, half made, or from an old or removed Python is made afresh.
UNUSABLE := $(shell $(BIN)/python -c 'import pip; $(NEW_ENOUGH)' 2>/dev/null || echo venv)

$(VENV)/.base: pyproject.toml $(UNUSABLE)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml $(UNUSABLE)
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.base
