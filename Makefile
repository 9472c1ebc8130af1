PYTHON ?= python3
BIN := .venv/bin
INSTALL := -c constraints.txt -e '.[dev]'

.PHONY: setup demo test lint

setup: .venv/installed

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
