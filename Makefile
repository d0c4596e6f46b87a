PYTHON ?= python3
BIN := .venv/bin
EXTRAS := cluster mdf onnx postgres
EVERYTHING := --editable '.[cluster,mdf,onnx,postgres,dev]'
# Some tests mostly wait for servers, so even two cores have room for a third process.
PARALLEL := --numprocesses 3 --dist worksteal
export MLFLOW_DISABLE_TELEMETRY ?= true
# Idle BLAS threads sleep at once, and leave the cores to the other processes.
export OPENBLAS_THREAD_TIMEOUT ?= 4

.PHONY: install run test test-long test-quick test-oldest lint docs manual gallery ui paper benchmark benchmark-quick benchmark-peers ablation control physics upkeep speed clean

# UV=1 installs with uv, which is minutes faster, but does not read pip's settings.
install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt $(if $(UV),uv,$(EVERYTHING))
	$(if $(UV),$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint constraints.txt $(EVERYTHING))
	touch $@

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	touch $@

run: install
	$(BIN)/narxsearch

test: install
	$(BIN)/pytest $(PARALLEL) -m "not long"

test-long: install
	$(BIN)/pytest $(PARALLEL) --numprocesses 4 -m long

test-quick: install
	$(BIN)/pytest $(PARALLEL) -m "not slow"

# Each direct dependency at its floor, and the rest as new as that allows.
# The oldest MLflow's own model server needs Starlette before 1.
.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/pip install --quiet uv
	.venv-oldest/bin/uv pip compile --quiet pyproject.toml --resolution lowest-direct \
		--python .venv-oldest/bin/python $(EXTRAS:%=--extra %) > .venv-oldest/floors.txt
	grep -v ^starlette== .venv-oldest/floors.txt | grep -v ^fastapi== > .venv-oldest/pins.txt
	.venv-oldest/bin/uv pip install --quiet --compile-bytecode --python .venv-oldest/bin/python \
		--constraint .venv-oldest/pins.txt $(EVERYTHING) 'starlette<1'
	touch $@

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest $(PARALLEL)

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build --strict

manual: install
	$(BIN)/mkdocs serve

gallery: install
	$(BIN)/python docs/run_gallery.py

ui: install
	$(BIN)/narxsearch ui

paper: install
	for name in table1 wh table2 histograms; do $(BIN)/narxsearch experiment=paper_$$name || exit; done

benchmark: install
	$(BIN)/python -m benchmarks.accuracy --certified

benchmark-quick: install
	$(BIN)/python -m benchmarks.accuracy --quick

benchmark-peers: install .venv-peers/installed
	$(BIN)/python -m benchmarks.accuracy --peers-python .venv-peers/bin/python
	$(BIN)/python -m benchmarks.curves --peers-python .venv-peers/bin/python

ablation: install
	$(BIN)/python -m benchmarks.ablation

control: install
	$(BIN)/python -m benchmarks.control

physics: install
	$(BIN)/python -m benchmarks.physics $(if $(EQUATIONS),--equations $(EQUATIONS))

upkeep: install
	$(BIN)/python -m benchmarks.upkeep

speed: install
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.latency
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.release

# Numba keeps its compiled kernels in these folders.
clean:
	find narxsearch -name __pycache__ -prune -exec rm -r {} +
