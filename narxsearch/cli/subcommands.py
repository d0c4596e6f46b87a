"""The subcommands that hand a finished model or store to another tool."""

import os
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlencode

from narxsearch.cli.arguments import refuse_overwriting
from narxsearch.errors import NarxError
from narxsearch.model.model_file import load_model
from narxsearch.tracking.failures import describe_failure
from narxsearch.tracking.passwords import public
from narxsearch.tracking.settings import Tracking


def export(
    model: Path, to: str, out: Path, precision: str, name: str | None, function: str
) -> None:
    from narxsearch.export.c_source import to_c
    from narxsearch.export.casadi_function import to_casadi
    from narxsearch.export.fmu import to_fmu
    from narxsearch.export.matlab_function import to_matlab
    from narxsearch.export.onnx_graph import to_onnx

    refuse_overwriting(out, model)
    if precision != "double" and to in ("fmu", "matlab"):
        raise NarxError(f"--to {to} is always in double precision")
    if function != "step" and to != "casadi":
        raise NarxError("--function goes with --to casadi; the C export has the observer anyway")
    loaded = load_model(model)
    if to == "c":
        print("Wrote {} and {}".format(*to_c(loaded, out, precision=precision, name=name)))
    elif to == "casadi":
        made = to_casadi(loaded, function)
        out.parent.mkdir(parents=True, exist_ok=True)
        made.save(str(out))
        print(f"Wrote {out}; open it with casadi.Function.load")
    elif to == "fmu":
        with warnings.catch_warnings(record=True) as caught:
            print(f"Wrote {to_fmu(loaded, out, name=name)}")
        for warning in caught:
            print(f"warning: {warning.message}", file=sys.stderr)
    elif to == "onnx":
        print(f"Wrote {to_onnx(loaded, out, precision=precision)}")
    else:
        print(f"Wrote {to_matlab(loaded, out)}")


def ui(uri: str | None, port: int) -> None:
    tracking = Tracking(uri=uri)
    from narxsearch.tracking.store import latest_experiment

    try:
        experiment = latest_experiment(tracking)
    except Exception as error:
        raise NarxError(describe_failure(error)) from None
    # Unfiltered, the run table's first page holds only the latest search's trials.
    query = urlencode({"searchFilter": "tags.kind='search'", "workflowType": "machine_learning"})
    tab = "" if version("mlflow").startswith("3.1.") else "/runs"
    page = "" if experiment is None else f"#/experiments/{experiment}{tab}?{query}"
    if not tracking.is_sql:
        print(f"The runs are on a server: open {public(tracking.store_uri).rstrip('/')}/{page}")
        return
    print(f"Once the server has started, open http://127.0.0.1:{port}/{page}", flush=True)
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    # Other users can read a command line, and the address may hold a password.
    os.environ["MLFLOW_BACKEND_STORE_URI"] = tracking.store_uri
    command = [sys.executable, "-m", "mlflow", "server", "--no-serve-artifacts"]
    command += ["--default-artifact-root", tracking.artifact_folder.as_uri()]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    if os.name == "nt":  # where a process cannot become another
        sys.exit(subprocess.call(command))
    os.execv(sys.executable, [*command, "--workers", "1"])
