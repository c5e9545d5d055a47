PYTHON ?= python3
BIN := .venv/bin
CPU_INDEX ?= https://download.pytorch.org/whl/cpu

.PHONY: cpu demo app test lint docs pictures bench

demo: .venv/.installed-app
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
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and \
	  'invprob needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12 $(MAKECMDGOALS)')"
	$(PYTHON) -m venv .venv

# Name it first, as in `make cpu demo`, for a torch that has no GPU libraries.
cpu: | $(BIN)/python
	$(BIN)/python -m pip install torch torchvision --index-url $(CPU_INDEX)

.venv/.installed-%: pyproject.toml | $(BIN)/python
	@$(BIN)/python -c "import importlib.util as u, sys; sys.exit(not u.find_spec('torch'))" || \
	  printf '%s\n' "On Linux this installs about 6 GB into .venv, 4 GB of it for NVIDIA GPUs." \
	  "To leave those out, press Ctrl+C and run: make cpu $(MAKECMDGOALS)"
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
