PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD := pyproject.toml hatch_build.py $(wildcard solvers/cpsolvers/compiled/c/*)

.PHONY: demo test lint figures experiments survey bench clean

demo: $(VENV)/.base
	$(BIN)/cpanalysis demo --out out/demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

figures: $(VENV)/.figures
	$(BIN)/python figures/paper.py

experiments: $(VENV)/.figures
	$(BIN)/python figures/experiments.py

survey: $(VENV)/.figures
	$(BIN)/python figures/survey.py

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run.py

clean:
	rm -rf $(VENV) out dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

# .test, .dev, .figures and .bench each stand for the extra of that name.
$(VENV)/.%: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
