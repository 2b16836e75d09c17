# Every target sets up its own environment first. PYTHON is the interpreter that creates it.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install test lint docs gallery demo benchmark

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable '.[test,lint,docs]'
	touch $@

test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

gallery: install
	cd docs/gallery && for script in ../../examples/*.py; do $(abspath $(BIN))/python $$script || exit; done

demo: install
	$(BIN)/deepadmm train --config denoise-quick --output runs/demo --force
	$(BIN)/python -m benchmarks.demo runs/demo

benchmark: install
	$(INSTALL) --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks.peers
