PYTHON ?= python3
VENV ?= .venv
# The default is the build that is tested. Name another with, say, `make demo TORCH=torch`.
TORCH ?= torch==2.13.0
PIP_FLAGS ?= --quiet
EXTRAS ?= dev
BIN := $(VENV)/bin

.PHONY: install demo test check lint docs benchmark

install: $(VENV)/.installed

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(PIP_FLAGS) "$(TORCH)" --editable .
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(PIP_FLAGS) "$(TORCH)" --editable ".[$(EXTRAS)]"
	touch $(VENV)/.core $(VENV)/.docs $@

$(VENV)/.docs: $(VENV)/.core
	$(BIN)/pip install $(PIP_FLAGS) --editable ".[docs]"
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

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
	@echo "Open site/index.html in a browser."

benchmark: install
	$(BIN)/python -m benchmarks
