PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The folder with the 2016 passenger tables. Without it the examples use the routes in bokeh-sampledata.
AIR_TRAFFIC ?= $(wildcard ../shared/data/air_traffic)

.PHONY: example test lint notebook bench bench-linear bench-censored

example: $(VENV)/.examples
	$(BIN)/python examples/air_traffic.py $(if $(AIR_TRAFFIC),"$(AIR_TRAFFIC)")

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebook: $(VENV)/.dev
	AIR_TRAFFIC="$(abspath $(AIR_TRAFFIC))" PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --inplace examples/air_traffic.ipynb

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.speed $(if $(AIR_TRAFFIC),--air-traffic "$(AIR_TRAFFIC)")

bench-linear: $(VENV)/.dev
	$(BIN)/python -m benchmarks.paper_figures

bench-censored: $(VENV)/.dev
	$(BIN)/python -m benchmarks.censored_coverage

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
