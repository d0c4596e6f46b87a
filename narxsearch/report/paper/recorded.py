"""A search as its files record it, whether in `output_dir` or downloaded from MLflow."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from narxsearch.errors import NarxError
from narxsearch.model.model import Model
from narxsearch.model.model_file import load_model
from narxsearch.report.formats import from_csv

FILES = (
    "result.json",
    "model.json",
    "trials.csv",
    "steps.csv",
    "validation.csv",
    "config.yaml",
    "progress.json",
)


@dataclass(frozen=True)
class Recorded:
    folder: Path

    @cached_property
    def result(self) -> dict[str, Any]:
        return json.loads(self._path("result.json").read_text(encoding="utf-8"))

    @cached_property
    def config(self) -> dict[str, Any]:
        return yaml.safe_load(self._path("config.yaml").read_bytes())

    @cached_property
    def model(self) -> Model:
        return load_model(self._path("model.json"))

    def table(self, name: str) -> pd.DataFrame:
        return from_csv(self._path(f"{name}.csv"))

    def _path(self, name: str) -> Path:
        if not (self.folder / name).is_file():
            raise NarxError(f"this search recorded no {name}, which these tables need")
        return self.folder / name


def reference() -> dict[str, Any]:
    return json.loads(Path(__file__).with_name("reference.json").read_text(encoding="utf-8"))
