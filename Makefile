# `make run` and `make test` need only Python 3.11 or later. They install into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE_TESTS := tests/kernels tests/model/test_environment.py tests/simulate/test_evaluation.py \
	tests/exact/test_optimum.py tests/interface/test_model.py tests/firmware/test_tables.py

.PHONY: run test slow lint newest strict oldest colab installed notebook agent libraries pictures docs

run: $(VENV)/.run
	$(BIN)/esjax run

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal -m "not slow"

# An empty XLA_FLAGS makes these compile as a user's programs do; see tests/conftest.py.
slow: $(VENV)/.dev
	XLA_FLAGS= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual into site/. It fails on a broken link, and on a public name with no description.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build

# The core tests and the example, in a new environment with the newest Python and JAX that install.
# It leaves gymnax out, which holds JAX back.
newest:
	bash tests/elsewhere/check.sh $@ $(PYTHON) $(CORE_TESTS)

# The checks below are too slow for `make test`. All but the first make an environment of their own.
strict: $(VENV)/.dev
	ESJAX_EVERY_SYSTEM=1 $(BIN)/pytest -n auto tests/settings/test_strict.py
	JAX_NUMPY_DTYPE_PROMOTION=strict JAX_NUMPY_RANK_PROMOTION=raise \
		$(BIN)/pytest -n auto tests/test_docstrings.py tests/adapters/test_environments.py

oldest colab notebook installed agent libraries:
	bash tests/elsewhere/check.sh $@ $(PYTHON)

pictures: $(VENV)/.dev
	$(BIN)/python experiments/pictures.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[plot]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[docs]"
	touch $@
