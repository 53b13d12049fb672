PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: train test docs lint wheel-check install

train: install
	$(BIN)/scorematch-train experiment=faithful $(ARGS)

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

docs: install
	$(BIN)/mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: install
	bash scripts/check_install.sh $(BIN)/python

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	@# pip would compile on one core, and the packages' own tests too. A file that fails is compiled on import.
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib scorematch
	touch $@
