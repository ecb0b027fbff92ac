PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo lint quick test

demo:
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --only-binary :all: --editable .
	$(BIN)/claire-py demo

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick:
	test -x $(BIN)/pytest || PYTHON=$(PYTHON) bash .ci/install
	$(MAKE) lint
	$(BIN)/pytest -n 2 --dist worksteal -m quick

test:
	PYTHON=$(PYTHON) bash .ci/install
	$(MAKE) lint
	$(BIN)/python -m compileall -q claire_py  # Or each subprocess may compile it anew.
	$(BIN)/pytest -n 2 --dist worksteal
	.venv-oldest/bin/pytest -n 2 --dist worksteal -m stack tests/runtime tests/pipeline/test_restarts.py
