PYTHON ?= python3
VENV ?= .venv
# The default is the build that is tested. Name another with, say, `make demo TORCH=torch`.
TORCH ?= torch==2.13.0
PIP_FLAGS ?= --quiet
BIN := $(VENV)/bin

.PHONY: install demo test check lint benchmark

install: $(VENV)/.installed

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(PIP_FLAGS) "$(TORCH)"
	$(BIN)/pip install $(PIP_FLAGS) --editable .
	touch $@

$(VENV)/.installed: $(VENV)/.core
	$(BIN)/pip install $(PIP_FLAGS) --editable ".[dev]"
	touch $@

demo: $(VENV)/.core
	$(BIN)/emonet train

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# One pass through every layer: released files, the API, a study with its leaks, the features and the statistics.
QUICK_TESTS := tests/golden tests/test_api_objects.py tests/features tests/inference/test_stream.py \
	tests/study/test_transfer.py tests/study/test_new_stimuli.py tests/training/test_stack.py \
	tests/evaluation/test_protocols.py tests/evaluation/test_scores.py tests/data/test_table.py

check: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(QUICK_TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: install
	$(BIN)/python -m benchmarks
