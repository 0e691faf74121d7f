PYTHON ?= python3
BIN = .venv/bin

.PHONY: example test test-all lint validate validate-quick validate-random bench

example: .venv/installed
	$(BIN)/ruinjax check examples/excess-of-loss.toml

test: .venv/installed
	$(BIN)/pytest

test-all: .venv/installed
	$(BIN)/pytest -m ""

validate: .venv/installed
	$(BIN)/python validation/reproduce.py

validate-quick: .venv/installed
	$(BIN)/python validation/reproduce.py --quick

validate-random: .venv/installed
	$(BIN)/python validation/random_check.py

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed
	$(BIN)/pip install -q -e ".[bench]"
	$(BIN)/python benchmarks/simulator.py
	$(BIN)/python benchmarks/solvers.py
	$(BIN)/python benchmarks/searches.py
	$(BIN)/python benchmarks/sweeps.py
	$(BIN)/python benchmarks/processes.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
