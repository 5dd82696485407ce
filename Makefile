# Each target sets up .venv first. It needs only Python, make and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
DATA := $(or $(ZIBRMIX_DATA),../shared/data)
SANITIZERS := -fsanitize=address,undefined
KERNELS := $(wildcard zibrmix/_core/*.pyx zibrmix/_core/*.pxd zibrmix/_core/simd/*)

.PHONY: example test lint docs studies formulaic sanitize oldest

example: .venv/installed
	$(BIN)/python -c "import zibrmix; print(zibrmix.ZIBRMixed.from_formula('y ~ treat + time | treat + time', zibrmix.datasets.load_example(), groups='subject').fit().summary())"

test: .venv/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint zibrmix/_core  # it calls pycodestyle by name
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/sphinx-build -W --keep-going -q -b html docs site

studies: .venv/installed-test
	for study in paper_estimates paper_phi paper_tests structures logit_normal groupings \
	    generators.lattice generators.gamma_ratios kernels scaling reading; do \
	    $(BIN)/python -m benchmarks.$$study --quick || exit 1; done
	if [ -d "$(DATA)" ]; then for study in accuracy case_studies robust random_labels counts effects \
	    depth selection methods joint_models serial curves planning; do \
	    $(BIN)/python -m benchmarks.$$study --quick --data "$(DATA)" || exit 1; done; \
	else echo "Skipped the studies of the public data: $(DATA) is absent."; fi

# We rely on a few of formulaic's unpromised names. `make test` has the newest version.
formulaic: .venv/installed-test
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target build/formulaic \
	    "$$(sed -n 's/.*"formulaic>=\(.*\)".*/formulaic==\1/p' pyproject.toml)" interface-meta
	PYTHONPATH=build/formulaic $(BIN)/python -m pytest -q \
	    tests/test_contracts.py tests/formula/test_formula.py tests/inference/test_against_r.py

sanitize: .venv/installed-test
	rm -rf build/sanitize build/temp.* build/lib.*
	CFLAGS="$(SANITIZERS) -fno-sanitize-recover=all" LDFLAGS="$(SANITIZERS)" \
	    $(BIN)/python -m pip install --quiet --no-deps --target build/sanitize .
	rm -rf build/temp.* build/lib.*
	cp -r tests pyproject.toml build/sanitize
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
	    LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
	    ../../$(BIN)/python -m pytest -q --capture=sys \
	    tests/core/test_kernels.py tests/estimation/test_estimation.py tests/formula/test_bad_data.py tests/estimation/test_serial.py

oldest:
	rm -rf build/oldest
	$(PYTHON) -m venv build/oldest/env
	$(PYTHON) -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; print(*(d.replace('>=', '==') for d in sum(p['optional-dependencies'].values(), p['dependencies']) if not d.startswith('zibrmix')), sep='\n')" > build/oldest/pins.txt
	build/oldest/env/bin/python -m pip install --quiet -r build/oldest/pins.txt .
	cp -r tests docs README.md pyproject.toml build/oldest
	cd build/oldest && ZIBRMIX_DATA="$(abspath $(DATA))" env/bin/python -m pytest -q -n auto --maxprocesses 4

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
