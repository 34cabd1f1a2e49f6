PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: setup demo test lint study

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml .ci/requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $$(grep '^torch==' .ci/requirements.txt)
	$(BIN)/pip install --quiet --requirement .ci/requirements.txt --editable .
	touch $@

demo: setup
	$(BIN)/torchsurv-expectile fit --config configs/pbc.yaml --overwrite

test: setup
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

study: setup
	$(BIN)/python -m benchmarks.paper $(ARGS)
