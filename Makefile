PYTHON ?= python3
BIN := .venv/bin
export MLFLOW_DISABLE_TELEMETRY ?= true

.PHONY: install run test test-quick lint ui paper benchmark benchmark-quick benchmark-peers ablation speed clean

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[casadi,cluster,mdf,postgres,dev]'
	touch $@

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	touch $@

run: install
	$(BIN)/narxsearch

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-quick: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 -m "not slow"

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

ui: install
	$(BIN)/narxsearch ui

paper: install
	for name in table1 wh table2 histograms; do $(BIN)/narxsearch experiment=paper_$$name || exit; done

benchmark: install
	$(BIN)/python -m benchmarks.accuracy

benchmark-quick: install
	$(BIN)/python -m benchmarks.accuracy --quick

benchmark-peers: install .venv-peers/installed
	$(BIN)/python -m benchmarks.accuracy --peers-python .venv-peers/bin/python

ablation: install
	$(BIN)/python -m benchmarks.ablation

speed: install
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.scaling

# Numba keeps its compiled kernels in these folders.
clean:
	find narxsearch -name __pycache__ -prune -exec rm -r {} +
