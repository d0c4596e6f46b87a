"""Plants, a plain NumPy reference, and servers for the tests."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from narxsearch import NarxSearch

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "narxsearch"]
# A search of under a hundred quick trials.
SMALL = ["search.restarts=2", "search.stopping.max_iterations=3", "data.n_samples=300", "n_jobs=1"]
FUNCTIONS = (float, abs, np.sign, lambda x: max(x, 0) ** 0.5, lambda x: abs(x) ** 0.5)


def require(condition, reason):
    if not condition:
        (pytest.fail if os.environ.get("NARXSEARCH_NO_SKIPS") else pytest.skip)(reason)


def plant(n_samples, n_inputs=1, n_outputs=1, *, seed=0, noise=0.01, linear=False):
    """A saturation before second-order filters."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-2, 2, (n_samples, n_inputs)), 4, axis=0)[:n_samples]
    drive = (u if linear else np.tanh(1.5 * u)) @ (1 + np.eye(n_inputs, n_outputs)) / 2
    columns = [lfilter([0, 0.2, 0.1], [1, -1.2 + 0.3 * i, 0.5], x) for i, x in enumerate(drive.T)]
    return u, np.column_stack(columns) + rng.uniform(-noise, noise, (n_samples, n_outputs))


def fitted_model(u, y, **options):
    return NarxSearch(n_jobs=1, **options).fit(u, y).model_


def write_log(path, u, y, names=("valve", "level")):
    table = pd.DataFrame(np.hstack([u, y]), columns=list(names))
    table.to_csv(path, index=False)
    return table


def reference_run(network, u, y, n_measured):
    """The paper's equations, one sample at a time, in scaled units. Gives z and the rows ψ."""
    n_units, n_outputs = network.n_units, network.n_outputs
    signals, units, rows = np.hstack([y, u]), np.zeros(n_units), []
    for t in range(len(u)):
        lags = [signals[max(t - delay, 0), signal] for signal, delay in network.regressors]
        for term, product in zip(network.terms.terms, network.terms.products, strict=True):
            raw = signals + network.terms.shifts
            factors = [FUNCTIONS[f](raw[max(t - delay, 0), signal]) for (signal, delay), f in term]
            lags.append(product.gain * np.prod(factors) + product.level)
        rows.append(np.concatenate([units, lags, [1]]))
        if t >= n_measured:
            signals[t, :n_outputs] = network.readout @ rows[-1]
        units = network.weights[:n_units] @ np.concatenate([rows[-1], signals[t, :n_outputs]])
        units[: network.n_nonlinear] = np.tanh(units[: network.n_nonlinear])
    return signals[:, :n_outputs], np.array(rows)


def reference_simulation(model, u, y, n_measured):
    scaled = model.scaling.inputs(u), model.scaling.outputs(y)
    return model.scaling.restore_outputs(reference_run(model.network, *scaled, n_measured)[0])


def result_in(folder):
    return json.loads(Path(folder, "result.json").read_text())


def tracked_runs(uri, experiment="narxsearch"):
    """The public client, and the experiment's runs by kind."""
    from mlflow import MlflowClient

    client, runs = MlflowClient(uri, uri), {}
    identity = client.get_experiment_by_name(experiment).experiment_id
    for run in client.search_runs([identity], max_results=50_000):
        runs.setdefault(run.data.tags["kind"], []).append(run)
    return client, runs


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, process=None, seconds=180):
    deadline = time.time() + seconds
    while not condition():
        assert time.time() < deadline, "gave up waiting"
        assert process is None or process.poll() is None, "the process ended too soon"
        time.sleep(0.02)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(command, port=None, **options):
    """A process group of our own, ended afterwards."""
    # A server's own helper commands must come from this environment.
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options.setdefault("env", os.environ | {"PATH": path})
    process = subprocess.Popen(list(map(str, command)), start_new_session=True, **options)
    try:
        if port is not None:
            wait_until(lambda: is_listening(port), process)
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def mlflow_server(uri, port):
    options = ["--backend-store-uri", uri, "--artifacts-destination", "served", "--workers", 1]
    command = [sys.executable, "-m", "mlflow", "server", *options, "--host", "127.0.0.1"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return running([*command, "--port", port], port, env=environment)


def journal_lines(folder):
    path = Path(folder, "study.log")
    return path.read_bytes().count(b"\n") if path.exists() else 0
