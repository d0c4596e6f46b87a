"""The config's typed schema, and its translation into data and settings."""

import dataclasses
import typing
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from narxsearch.cli.parts import built_in, family_from, metric_from, sampler_from
from narxsearch.data.record import Dataset
from narxsearch.data.treatments import Treat
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.errors import NarxError, require_choice, require_integer
from narxsearch.io.benchmarks import BENCHMARKS
from narxsearch.io.files import load_files
from narxsearch.io.known import Known
from narxsearch.io.reading.sources import find_paths, find_sources
from narxsearch.io.reading.table import FileFormat
from narxsearch.io.selection import open_table
from narxsearch.limits import MAX_ROWS
from narxsearch.model.model import Model
from narxsearch.model.physical.equations import Equations
from narxsearch.model.synthetic import synthetic_dataset
from narxsearch.physics.files import given_equations, input_among
from narxsearch.problem.settings import Training
from narxsearch.report.outputs import PAPER_TABLES
from narxsearch.search.families import FAMILIES
from narxsearch.search.settings import SAMPLERS, Search
from narxsearch.settings import Refine, Settings
from narxsearch.tracking.passwords import public
from narxsearch.tracking.settings import Tracking

# A wheel carries the configs inside the package; a checkout has them beside it.
_PACKAGED = Path(__file__).parents[1] / "conf"
CONFIG_FOLDER = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "conf"
# Training settings that are set by plain keys.
_PLAIN = ("noise_bound", "seed", "washout")


@dataclass(frozen=True, kw_only=True)
class Data(FileFormat):
    name: str = "synthetic"
    # Of each part of the synthetic data.
    n_samples: int = 2000
    # Draws the synthetic data. None follows the search's seed.
    seed: int | None = None
    path: Any = None
    inputs: Any = None
    outputs: Any = None
    train: Any = None
    validation: Any = 0.25
    test: Any = 0.15

    @property
    def label(self) -> str:
        return Path(str(_listed(self, "path")[0])).name if self.name == "file" else self.name


@dataclass(frozen=True, kw_only=True)
class Report:
    # The paper's tables to build: table1, wh, table2 or histograms.
    tables: str | None = None
    # Whether to search once more on another reservoir, and report its FIT.
    unknown_reservoir: bool = False


@dataclass(frozen=True, kw_only=True)
class Config:
    data: Data = field(default_factory=Data)
    family: Any = "esn"
    physics: str | None = None
    black_box: bool = True
    search: Search = field(default_factory=Search)
    training: Training = field(default_factory=Training)
    refine: Refine = field(default_factory=Refine)
    treat: Treat = field(default_factory=Treat)
    known: Known = field(default_factory=Known)
    tracking: Tracking = field(default_factory=Tracking)
    report: Report = field(default_factory=Report)
    noise_bound: Any = None
    washout: int | None = None
    seed: int = 0
    certified: bool = False
    max_parameters: int | None = None
    start_from: str | None = None
    timeout: float | None = None
    n_jobs: int = -1
    scheduler: str | None = None
    output_dir: str = "outputs/${now:%Y-%m-%d_%H-%M-%S_%f}"
    resume: bool = False
    force: bool = False

    def __post_init__(self) -> None:
        tables = self.report.tables
        sampler = self.search.sampler
        training = self.training
        if tables is not None:
            require_choice("report.tables", tables, PAPER_TABLES)
        methods = {training.method, *training.compare}
        if tables == "table1" and (sampler, self.data.name) != ("sdrr", "synthetic"):
            need = "search=sdrr and data=synthetic"
        elif tables == "table2" and sampler != "grid":
            need = "search=grid"
        elif (tables or self.report.unknown_reservoir) and (
            self.physics or self.family not in list(FAMILIES)
        ):
            need = "family=esn or polynomial"
        elif tables == "histograms" and not methods > {"least_squares"}:
            need = "least_squares and another method, in training.compare"
        else:
            return
        raise NarxError(f"report.tables={tables} needs {need}; report.tables=null builds none")

    @classmethod
    def parse(cls, composed: DictConfig) -> "Config":
        return cls.of(OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))

    @classmethod
    def of(cls, values: Any) -> "Config":
        """Builds a config from plain values. Our own sampler and family become their names."""
        search = dict(values["search"])
        search["sampler"] = built_in(search["sampler"], SAMPLERS) or search["sampler"]
        family = values.get("family", "esn")
        family = built_in(family, FAMILIES) or family
        return built(cls, values | {"search": search, "family": family})

    @property
    def parts(self) -> dict[str, Any]:
        """The keys that may name the user's own code, as the config has them."""
        search = self.search
        return {
            "family": self.family,
            "search.sampler": search.sampler,
            "search.metric": search.metric,
        }

    def recorded(self) -> dict[str, Any]:
        """The resolved config, without a password that the tracking address may hold."""
        values = dataclasses.asdict(self)
        uri = self.tracking.uri
        # A config that is used again must not replace files unasked.
        del values["force"]
        for name in _PLAIN:
            del values["training"][name]
        values["tracking"]["uri"] = uri and public(uri)
        values["tracking"]["experiment"] = self.tracking.experiment_name
        return values

    def files_read(self) -> list[Path]:
        """The logs of every part, the equations, and the model to start from."""
        given = [
            self.physics,
            self.start_from,
            self.data.path,
            self.data.validation,
            self.data.test,
        ]
        names = [name for each in given for name in (each if isinstance(each, list) else [each])]
        return find_paths([str(name) for name in names if name is not None])

    def settings(self) -> Settings:
        training = dataclasses.replace(self.training, noise_bound=self.noise_bound, seed=self.seed)
        return Settings(
            search=dataclasses.replace(
                self.search,
                sampler=sampler_from(self.search.sampler),
                metric=metric_from(self.search.metric),
            ),
            training=training,
            refine=self.refine,
            certified=self.certified,
            timeout=self.timeout,
            max_parameters=self.max_parameters,
            known=self.known,
            family=family_from(self.family),
            physics=given_equations(self.physics),
            black_box=self.black_box,
        )

    def dataset(self, parent: Model | None = None) -> Dataset:
        """Reads the data set. Its signals take the units and conventions of any `parent`."""
        data = self.data
        treat = self.treat
        require_choice("data.name", data.name, ("synthetic", "file", *BENCHMARKS))
        if data.name == "file":
            if data.seed is not None:
                raise NarxError("data.seed draws the synthetic data, and has no effect on a file")
            parts = {name: getattr(data, name) for name in ("train", "validation", "test")}
            paths = [str(path) for path in _listed(data, "path")]
            equations = given_equations(self.physics)
            if equations is not None:
                data = _with_columns_of(equations, data, paths)
            return load_files(
                paths,
                _listed(data, "inputs"),
                _listed(data, "outputs"),
                **parts,
                washout=self.washout,
                options=data,
                treat=treat,
                units=parent.units if parent else None,
                means=parent.means if parent else None,
                known=self.known,
                inherited=parent.conventions if parent else None,
            )
        for name, default in vars(Data()).items():
            is_used = name == "name" or (name in ("n_samples", "seed") and data.name == "synthetic")
            if getattr(data, name) != default and not is_used:
                raise NarxError(f"data.{name} has no effect with data={data.name}; use data=file")
        known = self.known
        if known.angles or known.counters or known.limits or known.before:
            raise NarxError("known.angles, counters, limits and before are for data=file")
        if data.name != "synthetic":
            if self.washout is not None:
                raise NarxError(f"data={data.name} has the benchmark's own washout; leave it unset")
            return BENCHMARKS[data.name](treat)
        require_integer("data.n_samples", data.n_samples, 1, MAX_ROWS)
        seed = self.seed if data.seed is None else data.seed
        require_integer("data.seed", seed, 0, 2**32 - 1)
        drawn = synthetic_dataset(seed, data.n_samples)
        return prepare(drawn.signals, Parts(*drawn.parts.values()), self.washout, treat)


def register_schema() -> None:
    ConfigStore.instance().store(name="schema", node=schema_of(Config))


def config_keys(settings: Any = Config, prefix: str = "") -> list[str]:
    keys = []
    for name, kind in _fields(settings).items():
        keys.append(prefix + name)
        if dataclasses.is_dataclass(kind):
            keys += config_keys(kind, f"{prefix}{name}.")
    return keys


def schema_of(settings: Any) -> Any:
    """A settings class in the form that OmegaConf takes, so that no key is declared twice."""
    fields = []
    for name, kind in _fields(settings).items():
        default = getattr(settings(), name)
        if dataclasses.is_dataclass(kind):
            kind = schema_of(kind)
            made = field(default_factory=kind)
        elif typing.get_origin(kind) is dict:
            made = field(default_factory=dict)
        elif typing.get_origin(kind) is Sequence:
            kind = list[typing.get_args(kind)[0]]  # type: ignore[misc]
            made = field(default_factory=list(default).copy)
        else:
            kind = Any if len(set(typing.get_args(kind)) - {type(None)}) > 1 else kind
            made = field(default=default)
        fields.append((name, kind, made))
    return dataclasses.make_dataclass(settings.__name__, fields)


def _fields(settings: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(settings)
    return {n: kind for n, kind in hints.items() if settings is not Training or n not in _PLAIN}


def built(settings: Any, values: Any) -> Any:
    kinds = _fields(settings)
    for name in values.keys() - kinds.keys():
        raise NarxError(f"there is no config key {name!r}; see docs/config.md")
    nested = {
        n: built(kind, values.get(n, {}))
        for n, kind in kinds.items()
        if dataclasses.is_dataclass(kind)
    }
    return settings(**values | nested)


def _with_columns_of(equations: Equations, data: Data, paths: list[str]) -> Data:
    """Returns the data's settings, with the equations' names for any columns that they lack."""
    if data.inputs is None:
        table = open_table(find_sources([Path(path) for path in paths])[0], None, data)
        inputs = [
            input_among(equations, name, [column.name for column in table.columns])
            for name in equations.inputs
        ]
        data = dataclasses.replace(data, inputs=inputs)
    return dataclasses.replace(data, outputs=data.outputs or list(equations.outputs))


def _listed(data: Data, name: str) -> list[Any]:
    value = getattr(data, name)
    if value is None or (value == [] and name != "inputs"):
        raise NarxError(
            f"data=file needs data.{name}, as in: "
            "data=file data.path=rig.csv data.inputs=[valve] data.outputs=[level]"
        )
    return value if isinstance(value, list) else [value]
