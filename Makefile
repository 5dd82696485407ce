# Each target sets up .venv first. It needs only Python, make and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard zibrmix/_core/*.pyx zibrmix/_core/*.pxd zibrmix/_core/simd/*)

.PHONY: example test lint docs

example: .venv/installed
	$(BIN)/python -c "import zibrmix; print(zibrmix.ZIBRMixed.from_formula('y ~ treat + time | treat + time', zibrmix.datasets.load_example(), groups='subject').fit().summary())"

test: .venv/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint zibrmix/_core
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/sphinx-build -W --keep-going -q -b html docs site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml setup.py $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

# An extra's packages are read from pyproject.toml, so that nothing is compiled again.
.venv/installed-%: .venv/installed
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/python -m pip install --quiet -r $@.txt
	touch $@
