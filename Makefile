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
	$(BIN)/python -m compileall -q claire_py  # The tests start it hundreds of times.
	$(BIN)/pytest -n 2 --dist worksteal
