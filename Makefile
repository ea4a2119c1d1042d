PYTHON ?= python3
PREPARE := $(PYTHON) scripts/prepare_venv.py $(if $(filter file,$(origin PYTHON)),,--this-python)
BIN := .venv/bin
PYTEST := -m pytest -n 2 --dist loadfile
QUICK := environment families log_files scenario_files
DEMO := results/demo

.PHONY: demo test test-all test-long quick lint docs bench interop oldest

demo:
	@$(PREPARE) .venv train
	$(BIN)/bayesqueue train --algo ppo --scenario impatient --out $(DEMO)/ppo --overwrite
	$(BIN)/bayesqueue compare --scenario impatient --episodes 4000 --out $(DEMO)/impatient \
		--policy baselines $(DEMO)/ppo
	$(BIN)/bayesqueue compare --scenario tour --episodes 4000 --out $(DEMO)/tour \
		--policy baselines pretrained

test: lint
	$(BIN)/python $(PYTEST) -m "not long"

test-all: test test-long

# The longest tests, and then the kernels' tests again with bounds checks.
test-long: lint
	$(BIN)/python -m pytest -n 2 -m long
	NUMBA_BOUNDSCHECK=1 $(BIN)/python $(PYTEST) -m kernels

quick: lint
	$(BIN)/python $(PYTEST) -m "not slow" $(QUICK:%=tests/test_%.py)

lint:
	@$(PREPARE) .venv train cluster fit docs test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs:
	@$(PREPARE) .venv train docs
	$(BIN)/mkdocs build

bench:
	@$(PREPARE) .venv train fit bench
	$(BIN)/python -m benchmarks

# The recipes of docs/libraries.md, with the libraries that they need.
interop:
	@$(PREPARE) .venv-interop train interop
	.venv-interop/bin/python -m pytest tests/interop.py --durations 0 -s

# The tests, under the least version of each dependency that pyproject.toml allows.
oldest:
	@$(PREPARE) .venv-oldest train cluster fit docs test --oldest
	.venv-oldest/bin/python $(PYTEST) -m "not long"
