# Every target sets up its own environment first. PYTHON is the interpreter that creates it.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

KERNEL := deepadmm/backends/native/kernel
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses 2 --dist worksteal

# DeepInverse has a folder of its own. Beside a CPU build of PyTorch, the torchvision that it needs
# fails to import without .ci/deepinv, and merely being installed would make Lightning fail too.
DEEPINV := $(abspath $(VENV))/deepinv
WITH_DEEPINV := PYTHONPATH=$(DEEPINV):$(abspath .ci/deepinv)

# Triton has a folder of its own too, because PyTorch's compiler behaves differently beside it.
TRITON := $(abspath $(VENV))/triton
WITH_TRITON := PYTHONPATH=$(TRITON) DEEPADMM_TEST_DEVICE=cpu DEEPADMM_KERNEL=off

# SAELens has one as well. It holds only what the tests import, so pip installs no second PyTorch.
SAELENS := $(abspath $(VENV))/saelens
WITH_SAELENS := PYTHONPATH=$(SAELENS) HF_HUB_OFFLINE=1 OMP_NUM_THREADS=1
SAELENS_PACKAGES := sae-lens accelerate annotated-types anyio click datasets dill einops h11 \
	httpcore2 httpx2 huggingface-hub jaxtyping multiprocess opentelemetry-api \
	opentelemetry-exporter-otlp-proto-common opentelemetry-proto opentelemetry-sdk \
	opentelemetry-semantic-conventions platformdirs plotly psutil pyarrow pydantic \
	pydantic-core regex rich sentencepiece simple-parsing sniffio tokenizers \
	transformer-lens transformers truststore typeguard typing-inspection wandb \
	xxhash

CUDA_PYTHONS := $(if $(filter file,$(origin PYTHON)),$(BIN)/python $(PYTHON),$(PYTHON) $(BIN)/python)
HAS_TEST_PACKAGES := from importlib.util import find_spec; \
	assert all(map(find_spec, ('torch', 'pytest', 'xdist')))

.PHONY: install test test-slow test-all test-kernel test-triton test-deepinv test-saelens test-slurm test-cuda test-simulated lint docs gallery demo benchmark

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt setup.py $(wildcard $(KERNEL)/*)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable '.[test,lint,docs]'
	touch $@

test: install
	$(PYTEST) -m "not slow"

test-slow: install
	$(PYTEST) -m slow

test-all: test test-slow

# Test the network without the kernel, and the kernel under the sanitizers.
test-kernel: install
	DEEPADMM_KERNEL=off $(PYTEST) tests/network tests/measurements tests/jobs/test_encode.py
	bash .ci/sanitize $(abspath $(BIN))/python

$(TRITON)/.installed: $(VENV)/.installed
	rm -rf $(TRITON)
	$(INSTALL) --target $(TRITON) --no-deps triton
	touch $@

# With no GPU, run the Triton kernels in its interpreter, and compile them for several GPUs.
test-triton: $(TRITON)/.installed
	$(WITH_TRITON) $(BIN)/python -c "import triton"
	$(WITH_TRITON) TRITON_INTERPRET=1 $(PYTEST) tests/cuda/test_triton.py
	$(WITH_TRITON) $(PYTEST) tests/cuda/test_triton_compiles.py

$(DEEPINV)/.installed: $(VENV)/.installed
	rm -rf $(DEEPINV)
	$(INSTALL) --target $(DEEPINV) --no-deps deepinv einops h5py natsort torchvision
	touch $@

# These tests are skipped without DeepInverse. The import checks that they will run.
test-deepinv: $(DEEPINV)/.installed
	$(WITH_DEEPINV) $(BIN)/python -c "import deepinv"
	$(WITH_DEEPINV) $(PYTEST) -k "test_physics or deepinverse"

$(SAELENS)/.installed: $(VENV)/.installed
	rm -rf $(SAELENS)
	$(INSTALL) --target $(SAELENS) --no-deps --no-compile $(SAELENS_PACKAGES)
	touch $@

# These tests are skipped without SAELens. They use one process, because its import is slow.
test-saelens: $(SAELENS)/.installed
	$(WITH_SAELENS) $(BIN)/python -c "import sae_lens"
	$(WITH_SAELENS) $(BIN)/python -m pytest --quiet -k "saelens or language_model" \
		tests/saelens tests/test_docs.py tests/test_examples.py

# The tests of sweeps on SLURM, against a real one. The other targets use submitit's local executor.
test-slurm: install
	OMP_NUM_THREADS=1 bash .ci/slurm $(BIN)/python -m pytest --quiet tests/jobs/ablate/test_slurm.py

# tests/cuda, on a GPU. A machine with a GPU has its own build of PyTorch, and may be offline, so
# this takes the first interpreter that can run the tests, and installs only if there is none.
# ARGS go to pytest, and the report goes to the folder $OUT, or else to build/.
test-cuda:
	@for python in $(CUDA_PYTHONS); do \
		if $$python -c "$(HAS_TEST_PACKAGES)" 2> /dev/null; then \
			exec $$python -m tests.cuda.runner cuda $(ARGS); \
		fi; \
	done; \
	$(MAKE) install && $(BIN)/python -m tests.cuda.runner cuda $(ARGS)

# The same tests on a simulated device, which needs no GPU.
test-simulated: install
	$(BIN)/python -m tests.cuda.runner sim $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)/*
	$(BIN)/clang-tidy --quiet $(KERNEL)/binding.cpp -- -std=c++17 -Wall -Wextra -DDEEPADMM_FINGERPRINT=0

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

# One example is left out, because it needs a language model and a text.
GALLERY := $(filter-out %/language_model_features.py,$(wildcard examples/*.py))

gallery: $(DEEPINV)/.installed
	cd docs/gallery && for script in $(GALLERY); do $(WITH_DEEPINV) $(abspath $(BIN))/python ../../$$script || exit; done

demo: install
	$(BIN)/deepadmm train --config denoise-quick --output runs/demo --force
	$(BIN)/python -m benchmarks.demo runs/demo

benchmark: install
	$(INSTALL) --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.variants
