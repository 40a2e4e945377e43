PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs calibration

demo: .venv/.installed
	$(BIN)/torchroth experiment=demo

# Work stealing keeps a file's tests on one worker, so that its fixtures are mostly built once.
test: .venv/.installed
	$(MAKE) --no-print-directory --jobs=2 lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# Slow: whole fits of simulated shapes, scored against their truth.
calibration: .venv/.installed
	$(BIN)/torchroth experiment=calibration output=build/calibration overwrite=true

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "Open build/docs/index.html"

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
