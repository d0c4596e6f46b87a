"""`model.json`: the weights themselves, so it simulates the same under any later NumPy."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from narxsearch.data.arrays import check_signals, with_modes
from narxsearch.data.record import Signals
from narxsearch.data.scaling import Scaling
from narxsearch.data.units import TIME_UNITS
from narxsearch.errors import NarxError, require_choice, require_integer, require_number
from narxsearch.limits import MAX_ROWS
from narxsearch.model.bands import COVERAGES
from narxsearch.model.domain import Domain
from narxsearch.model.fold_models import FoldModels
from narxsearch.model.logged import decode_conventions, encode_conventions
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.model.network_system import NetworkSystem
from narxsearch.model.observer.gains import HORIZONS, Gains, innovation_width
from narxsearch.model.physical.file_format import decode_physics, encode_physics
from narxsearch.model.physical.system import PhysicalSystem
from narxsearch.model.reservoir import empty_network
from narxsearch.model.stored_numbers import stored_numbers
from narxsearch.model.system import System
from narxsearch.model.terms import CENTRED
from narxsearch.model.uncertainty import BANDS, Uncertainty
from narxsearch.thresholds import FOLDS

# Version 2 adds the observer, version 3 terms, and version 4 conventions, centred terms and
# physical equations. A model has the lowest that can hold it.
FORMAT = "narxsearch-model"
VERSION = 4


def encode(model: Any) -> str:
    """The text for a `Model`."""
    is_physical = isinstance(model.system, PhysicalSystem)
    regressors = [] if is_physical else model.network.regressor_names(model.signals)
    own = encode_physics(model.system) if is_physical else model.network.weights.tolist()
    fields = {
        "format": FORMAT,
        "version": 4 if is_physical else _lowest_version(model),
        "inputs": model.signals.inputs,
        "outputs": model.signals.outputs,
        "model_class": {**model.model_class.to_dict(), "regressors": regressors},
        "refined": model.refined,
        "washout": model.washout,
        "sample_time": model.sample_time,
        "noise_bound": model.noise_bound.tolist(),
        "error_bound": model.error_bound.tolist(),
        "scaling": {name: values.tolist() for name, values in vars(model.scaling).items()},
        "physics" if is_physical else "weights": own,
        "band": None if model.band is None else model.band.tolist(),
    }
    # Optional, and ignored by a release that does not know it.
    if model.time_unit:
        fields["time_unit"] = model.time_unit
    if model.units:
        fields["units"] = dict(model.units)
    if model.signals.modes:
        fields["modes"] = dict(model.signals.modes)
    if (domain := model.domain) is not None:
        fields["domain"] = vars(domain) | {"low": domain.low.tolist(), "high": domain.high.tolist()}
        if not domain.gaps:
            del fields["domain"]["gaps"]
    if model.conventions:
        fields["conventions"] = encode_conventions(model.conventions)
    if model.gains is not None:
        fields["observer"] = {
            "foresight" if name == "innovation_model" else name: np.asarray(value).tolist()
            for name, value in vars(model.gains).items()
        }
    if model.fold_models is not None:
        networks = [
            {
                "regressors": network.regressor_names(model.signals),
                "n_units": network.n_units,
                "n_nonlinear": network.n_nonlinear,
                "weights": network.weights.tolist(),
            }
            for network in model.fold_models.networks
        ]
        fields["fold_models"] = {"networks": networks, "usual": model.fold_models.usual.tolist()}
    if model.uncertainty is not None:
        fields["uncertainty"] = {
            k: v.tolist() for k, v in vars(model.uncertainty).items() if v is not None
        }
    lines = (f'"{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    return "{\n  " + ",\n  ".join(lines) + "\n}\n"


def _lowest_version(model: Any) -> int:
    functions = {function for term in model.network.terms.terms for _, function in term}
    if model.conventions or CENTRED in functions:
        return 4
    return 3 if model.network.terms else 1 if model.gains is None else 2


def versioned_fields(text: str | bytes, kind: str, name: str, version: int) -> dict[str, Any]:
    """Returns the fields of a file whose format has this `name`, and at most this `version`."""
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise NarxError(f"it is damaged or not JSON ({error})") from None
    if not isinstance(fields, dict) or fields.get("format") != name:
        raise NarxError(f"it is not a narxsearch {kind} file")
    require_integer("its version", fields.get("version"), 1)
    if fields["version"] > version:
        raise NarxError(
            f"its format version {fields['version']} is newer than this release's {version}; "
            "upgrade narxsearch"
        )
    return fields


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Turns the errors of reading a file's fields into one that says that it is damaged."""
    try:
        yield
    except KeyError as error:
        raise NarxError(f"it is damaged: {error} is missing") from None
    except (TypeError, ValueError, OverflowError, IndexError, AttributeError) as error:
        raise NarxError(f"it is damaged: {error}") from None


def decode(text: str | bytes) -> dict[str, Any]:
    """The checked arguments of `Model`."""
    fields = versioned_fields(text, "model", FORMAT, VERSION)
    if "family" in fields:
        raise NarxError(
            f"it is of the family {fields['family']!r}, which is not narxsearch's own. Such a file "
            "only describes its model, which cannot be simulated, updated or exported from it"
        )
    with reporting_damage():
        return _build(fields)


def _build(fields: dict[str, Any]) -> dict[str, Any]:
    modes = tuple((name, _names(fields["modes"], name)) for name in fields.get("modes", ()))
    signals = check_signals(Signals(_names(fields, "inputs"), _names(fields, "outputs"), modes))
    if with_modes(Signals(signals.columns, signals.outputs), dict(modes)) != signals:
        raise NarxError("the modes do not match the inputs")
    model_class = ModelClass(**fields["model_class"])
    n_inputs = len(signals.inputs)
    n_outputs = len(signals.outputs)
    scaling = Scaling(
        *(
            stored_numbers(fields["scaling"], name, n_inputs)
            for name in ("input_offset", "input_scale")
        ),
        *(
            stored_numbers(fields["scaling"], f"output_{name}", n_outputs)
            for name in ("offset", "scale")
        ),
    )
    if (scaling.input_scale <= 0).any() or (scaling.output_scale <= 0).any():
        raise NarxError("a scale is not positive")
    require_integer("washout", fields["washout"], 0, MAX_ROWS)
    if fields["sample_time"] is not None:
        require_number("sample_time", fields["sample_time"], 0, ends="()")
    if fields.get("time_unit") is not None:
        require_choice("time_unit", fields["time_unit"], TIME_UNITS)
    sizes = {
        name: stored_numbers(fields, name, n_outputs) for name in ("noise_bound", "error_bound")
    }
    if fields["band"] is not None:
        sizes["band"] = stored_numbers(fields, "band", len(COVERAGES), n_outputs)
    for name in (name for name in sizes if (sizes[name] < 0).any()):
        raise NarxError(f"{name} is negative")
    system: System
    if "physics" in fields:
        system = decode_physics(fields["physics"], scaling)
    else:
        system = NetworkSystem(_network(model_class, fields, signals, scaling), n_inputs)
    has_observer = fields["version"] == 2 or (fields["version"] > 2 and "observer" in fields)
    return dict(
        model_class=model_class,
        signals=signals,
        scaling=scaling,
        system=system,
        washout=fields["washout"],
        sample_time=fields["sample_time"],
        time_unit=fields.get("time_unit"),
        units=_units(fields.get("units", {}), signals),
        **sizes,
        refined=bool(fields["refined"]),
        domain=_domain(fields["domain"], len(signals.names)) if "domain" in fields else None,
        gains=_gains(fields["observer"], system) if has_observer else None,
        uncertainty=_uncertainty(fields.get("uncertainty"), n_inputs, n_outputs),
        fold_models=_fold_models(fields.get("fold_models"), signals, scaling),
        conventions=decode_conventions(
            fields.get("conventions", {"inputs": [], "outputs": []}), n_inputs, n_outputs
        ),
    )


def _network(
    model_class: ModelClass, fields: dict[str, Any], signals: Signals, scaling: Scaling
) -> Network:
    network = empty_network(model_class, signals, scaling)
    if network.regressor_names(signals) != list(model_class.regressors):
        raise NarxError("the regressors are not in the order of the weights")
    return network.with_weights(stored_numbers(fields, "weights", *network.weights.shape))


def _fold_models(
    fields: dict[str, Any] | None, signals: Signals, scaling: Scaling
) -> FoldModels | None:
    if fields is None:
        return None
    require_integer("the number of fold models", len(fields["networks"]), 1, FOLDS)
    networks = []
    for own in fields["networks"]:
        shape = {name: own[name] for name in ("regressors", "n_units", "n_nonlinear")}
        networks.append(_network(ModelClass(**shape), own, signals, scaling))
    return FoldModels(tuple(networks), stored_numbers(fields, "usual", len(signals.outputs)))


def _uncertainty(fields: dict[str, Any] | None, *sizes: int) -> Uncertainty | None:
    if fields is None:
        return None
    times = stored_numbers(fields, "times", len(fields["times"]))
    errors = stored_numbers(fields, "errors", 3, len(times), *sizes)
    factors = stored_numbers(fields, "factors", len(fields["factors"]), len(times), *sizes)
    if not len(times) or times[0] < 0 or (np.diff(times) <= 0).any() or (errors < 0).any():
        raise NarxError("the uncertainty's times do not rise, or an error is negative")
    has_excitation = "excitation" in fields
    excitation = (
        stored_numbers(fields, "excitation", len(BANDS), sizes[0]) if has_excitation else None
    )
    return Uncertainty(
        times, errors, factors, stored_numbers(fields, "usual", sizes[1]), excitation
    )


def _gains(fields: dict[str, Any], system: System) -> Gains:
    n_loop, n_outputs = system.injection.shape
    n_inputs = system.n_inputs
    for name in ("pole", "trust"):
        require_number(name, fields[name], 0, 1, "[)")
    require_number("hold", fields["hold"], 1)
    order = np.size(fields["foresight"]) // n_outputs // innovation_width(1, n_inputs, n_outputs)
    shapes = {
        "start": (n_loop, n_outputs),
        "tracking": (n_loop + 2 * n_outputs, n_outputs),
        "foresight": (n_outputs, innovation_width(order, n_inputs, n_outputs)),
        "bands": (len(HORIZONS), len(COVERAGES), n_outputs),
    }
    absent = [name for name in ("foresight", "bands") if fields[name] is None]
    values: dict[str, Any] = {
        n: stored_numbers(fields, n, *s) for n, s in shapes.items() if n not in absent
    }
    if (values.get("bands", np.zeros(1)) < 0).any():
        raise NarxError("a band is negative")
    values |= {name: float(fields[name]) for name in ("pole", "trust", "hold")}
    values["innovation_model"] = values.pop("foresight", None)
    return Gains(**values, offset_is_load=bool(fields["offset_is_load"]))


def _domain(fields: dict[str, Any], n_signals: int) -> Domain:
    low, high = (stored_numbers(fields, name, n_signals) for name in ("low", "high"))
    if (low > high).any():
        raise NarxError("a range's low end is above its high end")
    if fields["horizon"] is not None:
        require_integer("horizon", fields["horizon"], 1, MAX_ROWS)
    gaps = tuple((signal, float(a), float(b)) for signal, a, b in fields.get("gaps", ()))
    for signal, start, stop in gaps:
        require_integer("a gap's signal", signal, 0, n_signals - 1)
        if not low[signal] <= start < stop <= high[signal]:
            raise NarxError("a gap lies outside its signal's range")
    return Domain(low, high, fields["horizon"], gaps)


def _units(units: Any, signals: Signals) -> dict[str, str]:
    if not isinstance(units, dict) or not all(
        name in signals.names and isinstance(unit, str) and unit for name, unit in units.items()
    ):
        raise NarxError("units must give a text for some of the signals")
    return units


def _names(fields: dict[str, Any], key: str) -> tuple[str, ...]:
    names = fields[key]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise NarxError(f"{key} must be a list of names")
    return tuple(names)
