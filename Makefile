PYTHON ?= python3
BIN := .venv/bin
INSTALL := -c constraints.txt -e '.[dev]'

.PHONY: setup demo test lint check

# Installing builds the kernels; the second step does so again if their sources have changed.
setup: .venv/installed
	$(BIN)/python rec_dist/native/build.py

# uv is several times quicker; pip is there for indexes that only pip's own settings name.
.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "rec-dist needs Python 3.11 or later")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	($(BIN)/python -m pip install -q uv && $(BIN)/uv pip install -q -p .venv --compile-bytecode $(INSTALL)) \
		|| $(BIN)/python -m pip install -q $(INSTALL)
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

# Each file stays in one process, which compiles its functions and starts Ray once.
test: setup
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# About two minutes: the formats, the containers and the files, without Ray or training.
check: lint
	$(BIN)/python -m pytest -q -n 2 --dist loadfile tests/golden tests/native tests/media tests/codec/common \
		tests/codec/pyramid/test_chain.py tests/storage/test_rec_files.py tests/sampling/test_codes.py
