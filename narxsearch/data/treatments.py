"""What is done about the troubles of a log. Each treatment is reported, and can be turned off."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from narxsearch.errors import NarxError, require_choice


@dataclass(frozen=True, kw_only=True)
class Treat:
    # Spikes, error codes and frozen sensors become missing values.
    bad_values: bool = True
    # An output that is repeated between measurements counts only where it is fresh.
    held_outputs: bool = True
    # The model runs through missing outputs, and short holes in inputs are bridged.
    gaps: bool = True
    # Evident angles and counters are modelled as such, and unexplained jumps are taken out.
    jumps: bool = True
    # An output that evidently saturates is held within its limits.
    limits: bool = True
    # Lags are searched around each input's dead time.
    dead_time: bool = True
    # The washout and the held-out data make room for a record's few moves.
    few_moves: bool = True
    # A log from a closed loop is fitted as one.
    feedback: bool = True

    @classmethod
    def of(cls, choice: Any) -> "Treat":
        """Builds the treatments from True, False, or a mapping of those to set."""
        names = [field.name for field in fields(cls)]
        if isinstance(choice, bool):
            return cls(**dict.fromkeys(names, choice))
        if not isinstance(choice, Mapping) or not all(isinstance(v, bool) for v in choice.values()):
            raise NarxError(f"treat must be True, False or like {{'gaps': False}}, not {choice!r}")
        for name in choice:
            require_choice("a treatment", name, names)
        return cls(**choice)


EVERYTHING = Treat.of(True)
NOTHING = Treat.of(False)
