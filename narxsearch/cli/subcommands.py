"""The subcommands that hand a finished model or store to another tool."""

import os
import sys
from pathlib import Path
from urllib.parse import urlencode

from narxsearch.cli.arguments import refuse_overwriting
from narxsearch.errors import NarxError
from narxsearch.model.model_file import load_model
from narxsearch.tracking.settings import Tracking


def export(model: Path, to: str, out: Path, precision: str, name: str | None) -> None:
    from narxsearch.export.c_source import to_c
    from narxsearch.export.casadi_function import to_casadi

    refuse_overwriting(out, model)
    if to == "c":
        print(
            "Wrote {} and {}".format(*to_c(load_model(model), out, precision=precision, name=name))
        )
        return
    function = to_casadi(load_model(model))
    out.parent.mkdir(parents=True, exist_ok=True)
    function.save(str(out))
    print(f"Wrote {out}; open it with casadi.Function.load")


def ui(uri: str | None, port: int) -> None:
    tracking = Tracking(uri=uri)
    if tracking.database is not None and not tracking.database.exists():
        raise NarxError(f"there are no runs in {tracking.database} yet; run a search first")
    from narxsearch.tracking.store import Store

    # Unfiltered, the run table's first page holds only the latest search's trials.
    query = urlencode({"searchFilter": "tags.kind='search'", "workflowType": "machine_learning"})
    page = f"experiments/{Store(tracking).experiment.experiment_id}/runs?{query}"
    print(f"Once the server has started, open http://127.0.0.1:{port}/#/{page}", flush=True)
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    server = [
        "server",
        "--backend-store-uri",
        tracking.store_uri,
        "--workers",
        "1",
        "--no-serve-artifacts",
    ]
    os.execv(
        sys.executable,
        [sys.executable, "-m", "mlflow", *server, "--host", "127.0.0.1", "--port", str(port)],
    )
