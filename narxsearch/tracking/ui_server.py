"""MLflow's own server, with a script that keeps a table's columns through Back and reload.

The UI applies a saved view only to a bare link, and then writes the view's filter into the
address. So the view is lost on the next visit. The script puts the bare link back.
"""

from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any

from narxsearch.tracking.mlflow_internals import server_apps

_NAME = "narxsearch"
_SCRIPT = b"""<script>(() => {
  const replace = history.replaceState.bind(history);
  let link = null;
  history.replaceState = (...details) => {
    if (/viewStateShareKey=/.test(location.hash) && !/orderByKey=/.test(location.hash)) {
      link = location.href;
    }
    replace(...details);
    if (link && location.href.startsWith(link)) sessionStorage.setItem(location.hash, link);
  };
  // A filter or an order that the user chooses is no longer the view's.
  for (const event of ["pointerdown", "keydown"]) addEventListener(event, () => link = null, true);
  const restore = () => {
    const bare = sessionStorage.getItem(location.hash);
    if (bare) replace(history.state, "", bare);
  };
  addEventListener("popstate", restore);
  restore();
})()</script>"""


def server_options() -> list[str]:
    """The options of `mlflow server` that select this app, where MLflow can run it."""
    is_installed = bool(entry_points(group="mlflow.app", name=_NAME))
    return ["--app-name", _NAME] * (is_installed and bool(find_spec("mlflow.server.fastapi_app")))


def create_app() -> Any:
    """Returns the server's app. MLflow calls this through the entry point in `pyproject.toml`."""
    from flask import request

    app, outer = server_apps()

    @app.after_request
    def with_script(response: Any) -> Any:
        if request.path == "/" and response.status_code == 200:
            response.direct_passthrough = False
            response.set_data(response.get_data().replace(b"<head>", b"<head>" + _SCRIPT, 1))
        return response

    return outer
