# Each target is a task of scripts/run.py, which needs no make. PYTHON= chooses the interpreter.
PYTHON ?= python3
CHOSEN := $(if $(filter file,$(origin PYTHON)),,--this-python)
TASKS := demo test test-all test-long quick lint docs bench interop oldest newest installed workflows

.PHONY: $(TASKS)
.NOTPARALLEL:

$(TASKS):
	@$(PYTHON) scripts/run.py $@ $(CHOSEN)
