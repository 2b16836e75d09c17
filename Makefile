# Every target sets up its own environment first. PYTHON is the interpreter that creates it.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

KERNEL := deepadmm/fast/native/kernel
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses 2 --dist worksteal

# DeepInverse has a folder of its own. Beside a CPU build of PyTorch, the torchvision that it needs
# fails to import without .ci/deepinv, and merely being installed would make Lightning fail too.
DEEPINV := $(abspath $(VENV))/deepinv
WITH_DEEPINV := PYTHONPATH=$(DEEPINV):$(abspath .ci/deepinv)

.PHONY: install test test-kernel test-deepinv test-simulated lint docs gallery demo benchmark

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt setup.py $(wildcard $(KERNEL)/*)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable '.[test,lint,docs]'
	touch $@

test: install
	$(PYTEST)

# The network with no kernel, and the kernel under the sanitizers.
test-kernel: install
	DEEPADMM_KERNEL=off $(PYTEST) tests/network tests/measurements tests/jobs/test_encode.py
	bash .ci/sanitize $(abspath $(BIN))/python

$(DEEPINV)/.installed: $(VENV)/.installed
	rm -rf $(DEEPINV)
	$(INSTALL) --target $(DEEPINV) --no-deps deepinv einops h5py natsort torchvision
	touch $@

# The tests that are skipped without DeepInverse. The import makes sure that they are not.
test-deepinv: $(DEEPINV)/.installed
	$(WITH_DEEPINV) $(BIN)/python -c "import deepinv"
	$(WITH_DEEPINV) $(PYTEST) -k "test_physics or deepinverse"

test-simulated: install
	DEEPADMM_TEST_DEVICE=sim $(PYTEST) tests/cuda

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)/*
	$(BIN)/clang-tidy --quiet $(KERNEL)/binding.cpp -- -std=c++17 -Wall -Wextra -DDEEPADMM_FINGERPRINT=0

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

gallery: $(DEEPINV)/.installed
	cd docs/gallery && for script in ../../examples/*.py; do $(WITH_DEEPINV) $(abspath $(BIN))/python $$script || exit; done

demo: install
	$(BIN)/deepadmm train --config denoise-quick --output runs/demo --force
	$(BIN)/python -m benchmarks.demo runs/demo

benchmark: install
	$(INSTALL) --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.variants
