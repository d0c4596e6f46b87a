import ast
from graphlib import TopologicalSorter

from support import ROOT

BASE = {
    "errors",
    "files",
    "limits",
    "pickling",
    "shell",
    "symbols",
    "threads",
    "thresholds",
    "version",
    "words",
}
LAYERS = [
    *("data", "kernels", "numerics", "diagnosis", "io", "model", "problem", "optimize", "training"),
    "runtime",
    *(
        "search",
        "settings",
        "refine",
        "physics",
        "migrations",
        "result",
        "control",
        "export",
        "report",
        "tracking",
    ),
    *("setup", "updating", "pipeline", "estimator", "planning", "cli", "__main__", "__init__"),
]
REFINE_LAYERS = ["checkpoint", "records", "starts", "evidence", "tournament", "finish", "update"]
HOMES = {
    "optuna": {"runtime", "search", "refine", "migrations"},
    "mlflow": {"tracking"},
    "hydra": {"cli"},
    "omegaconf": {"cli"},
}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "narxsearch").rglob("*.py")
}


def imported_by(module):
    """Every module that it names, inside functions too."""
    names = set()
    for node in ast.walk(ast.parse(PATHS[module].read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in PATHS else node.module for name in inner}
    return {f"{name}.__init__" if f"{name}.__init__" in PATHS else name for name in names}


IMPORTS = {module: imported_by(module) for module in PATHS}


def layers_used_by(module):
    return {name.split(".")[1] for name in IMPORTS[module] if name in PATHS}


def test_each_layer_imports_only_those_above_it():
    for module, names in IMPORTS.items():
        own = module.split(".")[1]
        above = [] if own in BASE else LAYERS[: LAYERS.index(own) + 1]
        assert layers_used_by(module) <= BASE | set(above), module
        for library in {name.split(".")[0] for name in names} & HOMES.keys():
            assert own in HOMES[library], (module, library)


def test_no_module_imports_from_the_package_itself():
    """The copy in a logged model follows only imports that name their module."""
    assert [
        name for name, path in PATHS.items() if "\nfrom narxsearch import" in path.read_text()
    ] == []


def test_refinement_imports_only_what_runs_before_it():
    order = [*REFINE_LAYERS, "stages", "__init__"]
    for module in (name for name in PATHS if name.startswith("narxsearch.refine.")):
        inner = (name for name in IMPORTS[module] if name.startswith("narxsearch.refine."))
        latest = max((order.index(name.split(".")[2]) for name in inner), default=0)
        assert latest <= order.index(module.split(".")[2]), module


def test_the_runtime_knows_nothing_of_models():
    used = [layers_used_by(module) for module in PATHS if module.startswith("narxsearch.runtime.")]
    assert set().union(*used) == {"runtime", "errors"}


def test_no_imports_go_in_a_circle():
    graph = {module: names & PATHS.keys() for module, names in IMPORTS.items()}
    # The sorter raises an error that names the circle.
    assert set(TopologicalSorter(graph).static_order()) == set(PATHS)
