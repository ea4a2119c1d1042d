PYTHON ?= python3
BIN := .venv/bin
DEMO := results/demo

.PHONY: demo test lint bench

demo: .venv/.with-train
	$(BIN)/bayesqueue train --algo ppo --scenario paper-fast --out $(DEMO)/ppo --overwrite
	$(BIN)/bayesqueue train --algo dqn --scenario paper-fast --out $(DEMO)/dqn --overwrite
	$(BIN)/bayesqueue compare --scenario paper-fast --out $(DEMO) \
		--policy baselines $(DEMO)/ppo $(DEMO)/dqn

test: lint
	$(BIN)/pytest -n 2 --dist loadfile
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/checked-kernels \
		$(BIN)/pytest -n 2 --dist loadfile -m kernels

lint: .venv/.with-train .venv/.with-cluster .venv/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.with-train .venv/.with-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
