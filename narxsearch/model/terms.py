"""Terms: products of lagged signals and of simple functions of them, such as `z(k)*abs(u(k))`.

A term reads its signals from their own zero, not from their mean, so that it means what its name
says in the data's units. Only a factor like `centred(u(k))` reads the deviation from the training
data's mean, which no offset can change. As a feature, a term is scaled like the signals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.regressors import Regressor
from narxsearch.symbols import root, sign


class Function(NamedTuple):
    # How it is written around its argument.
    pattern: str
    # f(c x) = c ** degree * f(x), for any positive c.
    degree: float


# The kernels and the exports know a function by its place here.
FUNCTIONS = (
    Function("{}", 1),
    Function("abs({})", 1),
    Function("sign({})", 0),
    Function("sqrt({})", 0.5),
    Function("sqrt(abs({}))", 0.5),
    Function("centred({})", 1),
)
# It is computed as the first function, of a signal that is not shifted back to its own zero.
CENTRED = 5


def applied(function: int, x: Any) -> Any:
    """Applies one of `FUNCTIONS` to a number or a symbol.

    The root of a negative value is 0, as an empty tank has no outflow.
    """
    x = x * sign(x) if function in (1, 4) else x
    return sign(x) if function == 2 else root(x) if function > 2 else x


class Factor(NamedTuple):
    lag: Regressor
    function: int = 0


class Term(tuple[Factor, ...]):
    """A product of factors, in order. A power repeats one."""

    @property
    def is_plain(self) -> bool:
        """Whether it is only a lag."""
        return len(self) == 1 and self[0].function == 0

    @property
    def degree(self) -> float:
        return sum(FUNCTIONS[factor.function].degree for factor in self)

    def powers(self) -> list[tuple[Factor, int]]:
        return [(factor, len(list(same))) for factor, same in groupby(self)]

    def reads_output(self, n_outputs: int) -> bool:
        return any(factor.lag.signal < n_outputs for factor in self)

    def name(self, signals: Signals) -> str:
        return "*".join(
            FUNCTIONS[function].pattern.format(lag.name(signals)) + f"^{power}" * (power > 1)
            for (lag, function), power in self.powers()
        )


class Reading(NamedTuple):
    """A factor as it is computed: function(value + shift), for the value at `place` in the rows."""

    place: int
    function: int
    shift: float


class Product(NamedTuple):
    """A term's feature as it is computed: gain × its factors + level."""

    factors: tuple[Reading, ...]
    gain: float
    level: float

    def of(self, values: Sequence[Any]) -> Any:
        """Returns the feature, given the scaled signal of each factor as a number or a symbol."""
        pairs = zip(self.factors, values, strict=True)
        return (
            math.prod(applied(f.function, x + f.shift) for f, x in pairs) * self.gain + self.level
        )


def as_table(products: list[Product]) -> Array:
    """Returns the kernels' table: for each term, [factors, gain, level] and then its readings."""
    table = np.zeros((len(products), 1 + max((len(p.factors) for p in products), default=0), 3))
    for rows, (factors, gain, level) in zip(table, products, strict=True):
        rows[: 1 + len(factors)] = (len(factors), gain, level), *factors
    return table


@dataclass(frozen=True)
class Terms:
    """A network's terms. `shifts` is what takes each scaled signal back to its own zero."""

    terms: tuple[Term, ...] = ()
    shifts: tuple[float, ...] = ()

    @classmethod
    def of(cls, terms: tuple[Term, ...], scaling: Scaling) -> "Terms":
        return cls(terms, tuple((scaling.offsets / scaling.scales).tolist())) if terms else cls()

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def products(self) -> list[Product]:
        """The terms as they are computed. A factor's place counts from the present row."""
        return [self._product(term) for term in self.terms]

    @cached_property
    def table(self) -> Array:
        return as_table(self.products)

    def slopes(self, term: Term) -> dict[Regressor, float]:
        """Returns a term's slope by each lag, across one standard deviation either way."""
        product = self._product(term)
        pairs = list(zip(term, product.factors, strict=True))
        slopes = {}
        for lag, _ in term:
            high, low = (
                math.prod(applied(r.function, r.shift + side * (f.lag == lag)) for f, r in pairs)
                for side in np.array([1.0, -1.0])
            )
            slopes[lag] = float(product.gain * (high - low) / 2)
        return slopes

    def reading(self, factor: Factor) -> Reading:
        """Returns how a factor is computed from its scaled signal."""
        if factor.function == CENTRED:
            return Reading(factor.lag.signal, 0, 0.0)
        return Reading(factor.lag.signal, factor.function, self.shifts[factor.lag.signal])

    def _product(self, term: Term) -> Product:
        """Scales a term, so that it is 0 at the signals' means and varies by about 1 as they do."""
        factors = tuple(
            self.reading(factor)._replace(
                place=factor.lag.signal - factor.lag.delay * len(self.shifts)
            )
            for factor in term
        )
        sizes = [math.hypot(1, factor.shift) for factor in factors]
        degrees = [FUNCTIONS[factor.function].degree for factor in factors]
        varying = [size for size, degree in zip(sizes, degrees, strict=True) if degree]
        gain = min(varying, default=1) / math.prod(map(math.pow, sizes, degrees))
        at_means = math.prod(applied(f.function, f.shift) for f in factors)
        return Product(factors, gain, -gain * at_means)
