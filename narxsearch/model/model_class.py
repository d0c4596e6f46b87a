"""The paper's η: everything about a model except what training fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from narxsearch.errors import NarxError, require_integer, require_number
from narxsearch.limits import MAX_UNITS
from narxsearch.model.names import check_name, is_term
from narxsearch.pickling import public
from narxsearch.words import counted


@public
@dataclass(frozen=True, kw_only=True)
class ModelClass:
    """A network's structure: the paper's η.

    Args:
        regressors: Lags or terms, such as "level(k-1)" or "z(k)*u(k)". They use your column names,
            or the letters z and u; with several signals, z1, u2 and so on.
        n_units: The reservoir's size ν. With 0, the model is linear or polynomial.
        n_nonlinear: So many of the units are tanh, and the rest are linear.
        spectral_radius: The reservoir's ρ, between 0 and 1.
        feedback_gain: k_z, by which the outputs drive the units.
        leak_rate: Below 1 it slows the units down. 1 is the paper's model.
        own: In a family of your own, its hyperparameters as (name, value) pairs. `values` has them
            as a mapping.

    Examples:
        >>> eta = ModelClass(regressors=["z(k)", "z(k-1)", "u(k)"], n_units=11, n_nonlinear=5)
    """

    regressors: Sequence[str]
    n_units: int
    n_nonlinear: int
    spectral_radius: float = 0.5
    feedback_gain: float = 1.0
    leak_rate: float = 1.0
    own: tuple[tuple[str, Any], ...] | None = None

    def __post_init__(self) -> None:
        regressors = self.regressors
        if isinstance(regressors, str) or not all(isinstance(name, str) for name in regressors):
            raise NarxError(f"regressors must be a list like ['z(k)', 'u(k)'], not {regressors!r}")
        for name in regressors:
            check_name(name)
        require_integer("n_units", self.n_units, 0, MAX_UNITS)
        require_integer("n_nonlinear", self.n_nonlinear, 0, self.n_units)
        require_number("spectral_radius", self.spectral_radius, 0, 1, "()")
        require_number("feedback_gain", self.feedback_gain)
        require_number("leak_rate", self.leak_rate, 0, 1, "(]")
        object.__setattr__(self, "regressors", tuple(regressors))
        if self.own is not None:
            object.__setattr__(self, "own", tuple(map(tuple, self.own)))
        for name in ("n_units", "n_nonlinear"):
            object.__setattr__(self, name, int(getattr(self, name)))
        for name in ("spectral_radius", "feedback_gain", "leak_rate"):
            object.__setattr__(self, name, float(getattr(self, name)))

    @property
    def values(self) -> dict[str, Any]:
        """Each hyperparameter's value, by its name."""
        names = ("n_units", "n_nonlinear", "spectral_radius", "feedback_gain", "leak_rate")
        return {name: getattr(self, name) for name in names} if self.own is None else dict(self.own)

    def n_weights(self, n_outputs: int) -> int:
        """The size of its models: the units' weights and the readout's."""
        n_features = self.n_units + len(self.regressors) + 1
        return self.n_units * (n_features + n_outputs) + n_outputs * n_features

    def to_dict(self) -> dict[str, Any]:
        if self.own is not None:
            own = [list(pair) for pair in self.own]
            return {"regressors": list(self.regressors), "n_units": 0, "n_nonlinear": 0, "own": own}
        fields = {"regressors": list(self.regressors), **self.values}
        if self.leak_rate == 1:
            del fields["leak_rate"]
        return fields

    def describe(self, *, refined: bool = False) -> str:
        regressors = ", ".join(self.regressors) or "no regressors"
        if self.own is not None:
            values = (f"{n} {f'{v:.3g}' if isinstance(v, float) else v}" for n, v in self.own)
            return f"({', '.join(values)}), on {regressors}"
        if self.n_units == 0:
            kind = "no units" if any(map(is_term, self.regressors)) else "linear"
            return f"{kind}, on {regressors}"
        units = f"{counted(self.n_units, 'unit')} ({self.n_nonlinear} tanh)"
        if refined:
            return f"{units} with all weights refined, on {regressors}"
        leak = f", leak rate {self.leak_rate:.3g}" if self.leak_rate < 1 else ""
        return (
            f"{units}, spectral radius {self.spectral_radius:.3g}, "
            f"feedback gain {self.feedback_gain:.3g}{leak}, on {regressors}"
        )
