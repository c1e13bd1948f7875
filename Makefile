PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test setup setup-dev

demo: setup
	$(BIN)/mendata demo

test: setup-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

setup: .venv/.installed
setup-dev: .venv/.installed-dev
	@$(BIN)/mendata download
	@$(BIN)/mendata download --config thorough data.caption=none
	@$(BIN)/mendata download --config paper
	@bash tests/get_browser.sh $(BIN)/python

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	@touch $@ .venv/.installed
