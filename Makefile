PYTHON ?= python3
PREPARE := $(PYTHON) scripts/prepare_venv.py $(if $(filter file,$(origin PYTHON)),,--this-python)
BIN := .venv/bin
PYTEST := -m pytest -n 2 --dist loadfile
DEMO := results/demo

.PHONY: demo test quick lint bench interop oldest

demo:
	@$(PREPARE) .venv train
	$(BIN)/bayesqueue train --algo ppo --scenario paper-fast --out $(DEMO)/ppo --overwrite
	$(BIN)/bayesqueue train --algo dqn --scenario paper-fast --out $(DEMO)/dqn --overwrite
	$(BIN)/bayesqueue compare --scenario paper-fast --out $(DEMO) \
		--policy baselines $(DEMO)/ppo $(DEMO)/dqn

test: lint
	$(BIN)/python $(PYTEST)
	NUMBA_BOUNDSCHECK=1 $(BIN)/python $(PYTEST) -m kernels

quick: lint
	$(BIN)/python $(PYTEST) -m "not slow"

lint:
	@$(PREPARE) .venv train cluster test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench:
	@$(PREPARE) .venv train bench
	$(BIN)/python -m benchmarks

# The recipes of docs/libraries.md, with the libraries that they need.
interop:
	@$(PREPARE) .venv-interop train interop
	.venv-interop/bin/python -m pytest tests/interop.py --durations 0 -s

# The tests, under the least version of each dependency that pyproject.toml allows.
oldest:
	@$(PREPARE) .venv-oldest train cluster test --oldest
	.venv-oldest/bin/python $(PYTEST)
