"""A model as equations in the data's own names and units."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from narxsearch.data.record import Array, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.errors import NarxError, require_choice
from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor
from narxsearch.model.terms import CENTRED, FUNCTIONS, Factor, Term

_LATEX_FUNCTIONS = (
    "{}",
    r"\left|{}\right|",
    r"\operatorname{{sign}}\left({}\right)",
    r"\sqrt{{{}}}",
    r"\sqrt{{\left|{}\right|}}",
    r"\operatorname{{centred}}\left({}\right)",
)
_LATEX_SIGNS = {"\\": "textbackslash", "^": "textasciicircum", "~": "textasciitilde"}
_LATEX_SIGNS |= {"<": "textless", ">": "textgreater", "|": "textbar"}
_TERMS_IN_LINE = 4


class Unit(NamedTuple):
    """The unit χ with this number, which counts from 1, at the time k + `step`."""

    number: int
    step: int = 0


class Equation(NamedTuple):
    """An equation in which `left` is a sum of weights times parts, or tanh of that sum."""

    left: Unit | Term
    right: list[tuple[float, Unit | Term | None]]
    is_tanh: bool


def unscaled_weights(network: Network, scaling: Scaling) -> Array:
    """Returns the network's weights for regressors and outputs in the data's units."""
    weights = network.weights.copy()
    bias = network.n_features - 1
    of_terms = range(bias)[network.term_columns]
    columns = [*range(network.n_units, of_terms.start), *range(bias + 1, weights.shape[1])]
    signals = [*network.table[:, 0], *range(network.n_outputs)]
    weights[:, columns] /= scaling.scales[signals]
    weights[:, bias] -= weights[:, columns] @ scaling.offsets[signals]
    terms = zip(of_terms, network.terms.terms, network.terms.products, strict=True)
    for column, term, product in terms:
        size = math.prod(scaling.scales[lag.signal] ** FUNCTIONS[f].degree for lag, f in term)
        weights[:, bias] += weights[:, column] * product.level
        weights[:, column] *= product.gain / size
    weights[network.n_units :] *= scaling.output_scale[:, None]
    weights[network.n_units :, bias] += scaling.output_offset
    return weights


def feature_names(network: Network, signals: Signals) -> list[str]:
    """The names of ψ's entries: units, regressors and the constant."""
    units = [_text(Unit(unit + 1), signals) for unit in range(network.n_units)]
    return [*units, *network.regressor_names(signals), "1"]


def equations(network: Network, scaling: Scaling) -> Iterator[Equation]:
    """Yields the outputs' equations and then the units', without the weights that are zero."""
    units = [Unit(unit + 1) for unit in range(network.n_units)]
    outputs = [Term([Factor(Regressor(output, 0))]) for output in range(network.n_outputs)]
    parts: list[Unit | Term | None] = [*units, *(Term([Factor(r)]) for r in network.regressors)]
    parts += [*network.terms.terms, None, *outputs]
    sums = [
        [(weight, part) for weight, part in zip(row, parts, strict=True) if weight != 0]
        for row in unscaled_weights(network, scaling).tolist()
    ]
    for output, right in zip(outputs, sums[len(units) :], strict=True):
        yield Equation(output, right, is_tanh=False)
    for unit, right in zip(units, sums, strict=False):
        yield Equation(unit._replace(step=1), right, is_tanh=unit.number <= network.n_nonlinear)


def coefficient_table(network: Network, scaling: Scaling, signals: Signals) -> Any:
    import pandas as pd

    if network.n_units:
        raise NarxError(
            "this model has units, so it is no sum of terms; see equation(), or fit one with "
            "family=polynomial"
        )
    rows = [
        (output, _text(part, signals) or "1", weight)
        for output, equation in zip(signals.outputs, equations(network, scaling), strict=True)
        for weight, part in equation.right
    ]
    return pd.DataFrame(rows, columns=["output", "term", "value"])


def write_equation(network: Network, scaling: Scaling, signals: Signals, format: str) -> str:
    require_choice("format", format, ("text", "latex"))
    written = _text_line if format == "text" else _latex_line
    lines = [written(equation, signals) for equation in equations(network, scaling)]
    centred = {lag.signal for term in network.terms.terms for lag, f in term if f == CENTRED}
    for signal in sorted(centred):
        lag = Factor(Regressor(signal, 1))
        offset = float(scaling.offsets[signal])
        left = Term([lag._replace(function=CENTRED)])
        line = written(Equation(left, [(1.0, Term([lag]))], is_tanh=False), signals)
        lines.append(f"{line} {'-' if offset > 0 else '+'} {abs(offset):.12g}")
    if format == "text":
        return "\n".join(lines)
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def _text_line(equation: Equation, signals: Signals) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {abs(weight):.6g} {_text(part, signals)}".rstrip()
        for weight, part in equation.right
    ]
    right = " ".join(terms).removeprefix("+ ") or "0"
    return f"{_text(equation.left, signals)} = {f'tanh({right})' if equation.is_tanh else right}"


def _text(part: Unit | Term | None, signals: Signals) -> str:
    if isinstance(part, Unit):
        return f"χ{part.number}(k{'+1' * part.step})"
    return part.name(signals) if part else ""


def _latex_line(equation: Equation, signals: Signals) -> str:
    terms = []
    for index, (weight, part) in enumerate(equation.right):
        number = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{abs(weight):.6g}")
        start = "\\\\\n&\\quad " if index and index % _TERMS_IN_LINE == 0 else ""
        product = rf"\,{_latex(part, signals)}" if part else ""
        terms.append(f"{start}{'-' if weight < 0 else '+'} {number}{product}")
    right = " ".join(terms).removeprefix("+ ") or "0"
    right = rf"\tanh\bigl({right}\bigr)" if equation.is_tanh else right
    return f"{_latex(equation.left, signals)} &= {right}"


def _latex(part: Unit | Term, signals: Signals) -> str:
    if isinstance(part, Unit):
        return rf"\chi_{{{part.number}}}(k{'+1' * part.step})"
    factors = []
    for (lag, function), power in part.powers():
        name = signals.names[lag.signal]
        lagged = _latex_name(name) + lag.name(signals).removeprefix(name)
        factors.append(_LATEX_FUNCTIONS[function].format(lagged) + f"^{{{power}}}" * (power > 1))
    return r"\,".join(factors)


def _latex_name(name: str) -> str:
    """Writes a name in LaTeX. A letter is a variable, and anything longer is plain text."""
    if re.fullmatch(r"[A-Za-z]", name):
        return name
    return rf"\text{{{latex_text(name)}}}"


def latex_text(text: str) -> str:
    """Escapes every sign that LaTeX would act on."""
    return "".join(
        rf"\{_LATEX_SIGNS[sign]}{{}}" if sign in _LATEX_SIGNS else "\\" * (sign in "#$%&_{}") + sign
        for sign in " ".join(text.split())
    )
