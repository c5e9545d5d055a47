PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo app test lint docs pictures bench

demo: .venv/.installed
	$(BIN)/invprob demo --overwrite

app: .venv/.installed-app
	$(BIN)/invprob app

test: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 8

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# The examples run afresh each time, and any warning fails the build.
docs: .venv/.installed-docs
	rm -rf build/site docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir docs/generated/.doctrees -c docs . build/site
	@echo "Open build/site/index.html"

pictures: docs
	$(BIN)/python docs/copy_pictures.py

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@ .venv/.installed
