PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip compiles nothing: torch is compiled meanwhile, and Python must keep the rest as it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test slow quick lint docs study

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml .ci/requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile $$(grep '^torch==' .ci/requirements.txt)
	$(BIN)/python -m compileall -qq -x '/(tests|testing)/' $(addprefix $(VENV)/lib/*/site-packages/,torch sympy) & \
	$(BIN)/pip install --quiet --no-compile --requirement .ci/requirements.txt --editable . && wait
	touch $@

demo: setup
	$(BIN)/torchsurv-expectile fit --config configs/demo.yaml --overwrite true

test: setup
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal -m 'not slow'

slow: setup
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal -m slow

quick: setup
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal -m 'not slow' torchsurv_expectile tests/censoring tests/metrics \
		tests/linear/solver tests/nn/test_losses.py tests/nn/test_proximal.py tests/test_interface.py tests/test_release.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	rm -rf build/pages && mkdir -p build/pages
	cp -R README.md LICENSE docs examples configs build/pages
	$(BIN)/mkdocs build

study: setup
	$(BIN)/python -m benchmarks.paper $(ARGS)
