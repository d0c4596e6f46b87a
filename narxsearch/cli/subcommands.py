"""The subcommands that hand a finished model or store to another tool."""

import os
import socket
import subprocess
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from narxsearch.errors import NarxError
from narxsearch.export.sample_time import with_sample_time
from narxsearch.files import FileGuard
from narxsearch.model.model_file import load_model
from narxsearch.tracking.failures import describe_failure
from narxsearch.tracking.passwords import public
from narxsearch.tracking.settings import Tracking
from narxsearch.tracking.ui_server import server_options


def export(
    model: Path,
    to: str,
    out: Path,
    precision: str,
    name: str | None,
    function: str,
    sample_time: str | None,
    force: bool,
) -> None:
    from narxsearch.control.controller import Controller, is_controller_file, load_controller
    from narxsearch.export.c_source import c_files
    from narxsearch.export.casadi_function import casadi_bytes
    from narxsearch.export.fmu import fmu_bytes
    from narxsearch.export.matlab_function import matlab_text
    from narxsearch.export.onnx_graph import onnx_bytes

    if precision != "double" and to in ("fmu", "matlab"):
        raise NarxError(f"--to {to} is always in double precision")
    if function != "step" and to != "casadi":
        raise NarxError("--function goes with --to casadi; the C export has the observer anyway")
    guard = FileGuard("export", [model], force)
    guard.check(out)
    loaded: Any = load_controller(model) if is_controller_file(model) else load_model(model)
    if isinstance(loaded, Controller) and to not in ("c", "fmu"):
        raise NarxError("a controller is exported --to c or --to fmu")
    if sample_time is not None:
        loaded = with_sample_time(loaded, sample_time)
    files: Mapping[Path, str | bytes]
    with warnings.catch_warnings(record=True) as caught:
        if to == "c":
            files = c_files(loaded, out, precision, name)
        elif to == "casadi":
            files = {out: casadi_bytes(loaded, function)}
        elif to == "fmu":
            files = {out: fmu_bytes(loaded, out, name)}
        elif to == "onnx":
            files = {out: onnx_bytes(loaded, precision)}
        else:
            files = {out: matlab_text(loaded, out)}
    guard.write_all(out.parent, {file.name: content for file, content in files.items()})
    advice = "; open it with casadi.Function.load" if to == "casadi" else ""
    print(f"Wrote {' and '.join(map(str, files))}{advice}")
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)


def ui(uri: str | None, port: int) -> None:
    tracking = Tracking(uri=uri)
    from narxsearch.tracking.store import connect, latest_experiment
    from narxsearch.tracking.views import SEARCHES

    try:
        experiment = latest_experiment(client := connect(tracking))
        # Unfiltered, the run table's first page holds only the latest search's trials.
        page = "" if experiment is None else SEARCHES.link(client, experiment)
    except Exception as error:
        raise NarxError(describe_failure(error)) from None
    if not tracking.is_sql:
        print(f"The runs are on a server: open {public(tracking.store_uri).rstrip('/')}/{page}")
        return
    with socket.socket() as probe:
        # As a server does, so that the connections of one that has just ended do not count.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name != "nt")
        try:
            probe.bind(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise NarxError(
                f"cannot serve on port {port} ({error}); choose another with --port"
            ) from None
    print(f"Once the server has started, open http://127.0.0.1:{port}/{page}", flush=True)
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    # Other users can read a command line, and the address may hold a password.
    os.environ["MLFLOW_BACKEND_STORE_URI"] = tracking.store_uri
    command = [sys.executable, "-m", "mlflow", "server", "--no-serve-artifacts"]
    command += ["--default-artifact-root", tracking.artifact_folder.as_uri()]
    command += ["--host", "127.0.0.1", "--port", str(port), *server_options()]
    if os.name == "nt":  # where a process cannot become another
        sys.exit(subprocess.call(command))
    os.execv(sys.executable, [*command, "--workers", "1"])
