PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/cbp-compress demo

test: .venv/installed tests/js/node_modules
	$(BIN)/pytest -n 2 --dist loadgroup -rfEs

# mypy cannot follow the package-dir mapping, so it checks an installed copy, and with that the packaging.
lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --target build/installed .
	cd build/installed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p cbp_compress

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# The runtimes that the tests unpack for. Without npm, those tests are named and skipped.
tests/js/node_modules: tests/js/package.json
	if command -v npm; then npm install --prefix tests/js --ignore-scripts --no-package-lock --no-audit --no-fund && touch $@; fi
