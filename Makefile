# Each target makes the environment that it needs. Choose the interpreter with PYTHON=...
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Nothing is compiled on installing, so without bytecode every new process would compile JAX's source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-minimums test-slow manual lint docs notebooks bench

demo: $(VENV)/base.stamp
	$(BIN)/calibro-jax demo --out demo-output

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 --dist loadfile --ignore tests/manual -m "not slow"

# The oldest version of each package that pyproject.toml allows. Give it Python 3.11.
test-minimums:
	$(PYTHON) -m venv .venv-minimums
	$(PYTHON) tests/minimums.py > .venv-minimums/constraints.txt
	PIP_CONSTRAINT=.venv-minimums/constraints.txt $(MAKE) test VENV=.venv-minimums

test-slow: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow $(ONLY)

manual: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal tests/manual

lint: $(VENV)/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/test.stamp
	$(BIN)/python -m mkdocs build --quiet

notebooks: $(VENV)/test.stamp
	$(BIN)/python docs/run_notebooks.py notebooks/*.ipynb

bench: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
