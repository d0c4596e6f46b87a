"""`narxsearch example`: logs of a simulated tank and its equations, to try the commands on."""

from pathlib import Path

from narxsearch.data.example import EXAMPLE_EQUATIONS, example_log
from narxsearch.files import FileGuard

_ROWS_TO_FIT = 1000


def example(folder: Path, force: bool) -> None:
    log = example_log().rename(
        columns={"time": "time [s]", "valve": "valve [V]", "level": "level [m]"}
    )
    parts = {"rig.csv": log[:_ROWS_TO_FIT], "new.csv": log[_ROWS_TO_FIT:]}
    texts = {name: part.to_csv(index=False) for name, part in parts.items()}
    texts["tank.yaml"] = EXAMPLE_EQUATIONS
    FileGuard("example", force=force).write_all(folder, texts)
    print(f"Wrote {', '.join(str(folder / name) for name in texts)}")
