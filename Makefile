PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test

demo:
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --only-binary :all: --editable .
	$(BIN)/claire-py demo

test:
	PYTHON=$(PYTHON) bash .ci/install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q claire_py  # Or each subprocess may compile it anew.
	$(BIN)/pytest -n 2 --dist worksteal
	.venv-oldest/bin/pytest -n 2 --dist worksteal -m stack tests/parallel tests/runtime
