PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-long test-lowest test-slow lint benchmark-peers

demo: $(VENV)/.installed
	$(BIN)/bigemu demo

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -rfEs -m "not slow and not long"

test-long: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -rfEs -m "long and not slow"

# The oldest versions that pyproject.toml allows have wheels only for the oldest Python, which uv
# finds on the PATH or downloads. The ONNX exports run here in an old onnxruntime, as hosts have.
test-lowest: $(VENV)/.dev
	$(BIN)/uv venv -q --allow-existing --python 3.11 $(VENV)/lowest
	$(BIN)/uv pip install -q --python $(VENV)/lowest --resolution lowest-direct -e ".[all]" \
		"pytest>=8" "onnxruntime==1.20.1"
	$(VENV)/lowest/bin/pytest -q -m "not long" tests/test_whole_path.py tests/exports/test_agreement.py

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark-peers: $(VENV)/.installed
	$(BIN)/pip install -q --group benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "pip>=25.1"
	$(BIN)/pip install -q -e ".[all]"
	touch $@

# s3fs needs the botocore that it came with. Left to find a boto3 for that, pip searches for minutes.
$(VENV)/.dev: $(VENV)/.installed
	botocore=$$($(BIN)/python -c "import botocore; print(botocore.__version__)") && \
		$(BIN)/pip install -q --group dev --group docs "botocore==$$botocore" "boto3<=$$botocore"
	touch $@
