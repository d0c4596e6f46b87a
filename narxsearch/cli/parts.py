"""The user's own sampler, metric and family, from their `_target_` in a config."""

import inspect
import os
import sys
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from hydra.utils import instantiate

from narxsearch.errors import NarxError
from narxsearch.search.families import FAMILIES
from narxsearch.search.settings import SAMPLERS, OwnSampler

_TARGET = "_target_"


def sampler_from(config: Any) -> Any:
    """Builds a sampler, with the search's `seed` and `space` if it takes them and lacks them."""
    if (name := built_in(config, SAMPLERS)) is not None:
        return name
    make = _maker("search.sampler", config)
    return OwnSampler(name_of(config), partial(_made_sampler, make))


def metric_from(config: Any) -> Any:
    """Builds the metric. The target is the metric itself, or a class or function that makes one."""
    if config is None:
        return None
    make = _maker("search.metric", config)
    try:
        inspect.signature(make).bind()
    except TypeError:
        return _called("search.metric", make) if isinstance(make.func, type) else make
    return _called("search.metric", make)


def family_from(config: Any) -> Any:
    name = built_in(config, FAMILIES)
    return _called("family", _maker("family", config)) if name is None else name


def built_in(config: Any, names: Collection[str]) -> str | None:
    """Ours may stand as a target too, so that one sweep can hold them and the user's."""
    name = config.get(_TARGET) if isinstance(config, dict) else config
    return name if isinstance(name, str) and (name in names or name is config) else None


def name_of(config: Any) -> str:
    return str(config.get(_TARGET) if isinstance(config, dict) else config).rpartition(".")[2]


def foreign_targets(config: Any) -> Iterator[str]:
    """Yields the targets that are not ours, Optuna's samplers, or in the current folder."""
    if isinstance(config, list):
        config = dict(enumerate(config))
    for key, value in config.items() if isinstance(config, dict) else ():
        if key != _TARGET:
            yield from foreign_targets(value)
            continue
        module, _, name = str(value).rpartition(".")
        is_known = module in ("", "narxsearch", "optuna.samplers") and name.isidentifier()
        is_known &= name in (*SAMPLERS, *FAMILIES) or name.endswith(("Sampler", "Family"))
        is_local = module.isidentifier() and Path(f"{module}.py").is_file()
        if not (is_known or (is_local and module not in sys.stdlib_module_names)):
            yield str(value)


def _maker(key: str, config: Any) -> Any:
    if not isinstance(config, dict) or _TARGET not in config:
        raise NarxError(
            f"{key} needs a _target_, as in {key}._target_=mine.Name; see docs/extending.md"
        )
    # Last, so that no file here can take the place of an installed module.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return instantiate(config | {"_partial_": True}, _convert_="all")
    except HydraException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise NarxError(f"cannot load {key}._target_={config[_TARGET]}: {cause}") from None


def _called(key: str, make: Any, **arguments: Any) -> Any:
    try:
        return make(**arguments)
    except (TypeError, ValueError, ImportError) as error:
        raise NarxError(f"cannot make {key} from {make.func.__name__}: {error}") from None


def _made_sampler(make: Any, space: Any, seed: int) -> Any:
    takes = inspect.signature(make.func).parameters.keys() - make.keywords.keys()
    given = {name: value for name, value in (("space", space), ("seed", seed)) if name in takes}
    return _called("search.sampler", make, **given)
