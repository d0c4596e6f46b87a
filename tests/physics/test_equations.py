import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from narxsearch import NarxError, NarxSearch, example_equations, example_log
from narxsearch.model.physical.equations import Equations
from narxsearch.model.physical.expression import FUNCTIONS, OPERATORS, evaluate, parse
from narxsearch.model.physical.plant import Plant
from narxsearch.numerics.graph import Graph
from narxsearch.physics.files import given_equations
from narxsearch.physics.predictor import Predictor
from narxsearch.physics.structure import Structure
from narxsearch.symbols import jacobian

TANK = """\
states:
  depth:
    rate: a * valve - b * sqrt(depth)
outputs:
  level: depth
parameters:
  a: {guess: 1e-1, low: 0}
  b: 0.4
"""
EXPRESSIONS = {
    "exp(x) * log(y) / log10(y + 1)": lambda x, y: math.exp(x) * math.log(y) / math.log10(y + 1),
    "sin(x) + cos(x * y) - tan(x)": lambda x, y: math.sin(x) + math.cos(x * y) - math.tan(x),
    "asin(x) * acos(x) + atan(y)": lambda x, y: math.asin(x) * math.acos(x) + math.atan(y),
    "atan2(y, x) + atan2(-y, x - 2)": lambda x, y: math.atan2(y, x) + math.atan2(-y, x - 2),
    "sinh(x) / cosh(y) + asinh(x) * tanh(y)": lambda x, y: (
        math.sinh(x) / math.cosh(y) + math.asinh(x) * math.tanh(y)
    ),
    "x**3 - y**-2 + y**x + sqrt(y) + (x - 2)**21": lambda x, y: (
        x**3 - y**-2 + y**x + y**0.5 + (x - 2) ** 21
    ),
    "min(x, y, 0.3) - max(x * y, -y) + abs(x - y)": lambda x, y: (
        min(x, y, 0.3) - max(x * y, -y) + abs(x - y)
    ),
    "where(-0.55 < x <= y and not y > 2.05, x * x, -y)": lambda x, y: (
        x * x if -0.55 < x <= y <= 2.05 else -y
    ),
}


@given(st.sampled_from(list(EXPRESSIONS)), st.integers(0, 10_000))
def test_an_expression_and_its_derivatives_match_python(text, seed):
    point = np.random.default_rng(seed).uniform([-0.9, 0.2], [0.9, 3])

    def step(state):
        value = evaluate(parse(text), dict(zip("xy", state, strict=True)), FUNCTIONS | OPERATORS)
        return state, [value, *jacobian([value], state)[0]]

    graph = Graph(step, x=2)
    value, *slopes = graph.run(point, np.zeros((1, 0)))[1][0]
    reference = EXPRESSIONS[text]
    differences = [(reference(*point + h) - reference(*point - h)) / 2e-6 for h in np.eye(2) * 1e-6]
    assert value == pytest.approx(reference(*point), rel=1e-11)
    scale = 1e-5 * (1 + abs(value))
    np.testing.assert_allclose(slopes, differences, rtol=1e-5, atol=scale)
    np.testing.assert_allclose(graph.jacobians(point)[1][0, 1:], slopes, rtol=1e-9, atol=1e-12)


def run_of(rates, inputs, step, substeps, first, depth=0):
    states = {name: {"rate": rate} for name, rate in rates.items()}
    plant = Plant(Equations({"states": states, "outputs": {"y": "1"}}), step, substeps, {})
    graph = Graph(lambda x, u: (plant.advanced(x, {"u": u}), x), x=len(rates), u=depth + 1)
    lines = inputs[(np.arange(len(inputs))[:, None] - np.arange(depth + 1)).clip(0)]
    return graph.run(np.array(first), lines)[1]


def reference_run(rates, inputs, step, first):
    states = [first]
    for u in inputs[:-1]:
        own = solve_ivp(rates, (0, step), states[-1], "Radau", args=(u,), rtol=1e-9, atol=1e-11)
        states.append(own.y[:, -1])
    return np.array(states)


def test_the_integrator_is_of_third_order_and_stable_when_stiff():
    u = np.repeat([1.0, -0.5, 0.3], 8)
    rates = {"x": "v", "v": "u - 4 * sin(x) - v * abs(v)**2"}
    truth = reference_run(
        lambda t, x, u: [x[1], u - 4 * np.sin(x[0]) - x[1] ** 3], u, 0.2, [0.0, 0]
    )
    errors = [np.abs(run_of(rates, u, 0.2, m, [0.0, 0]) - truth).max() for m in (2, 4)]
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.2)
    stiff = run_of({"i": "(u - i - w) * 1e7", "w": "i"}, u, 0.2, 1, [0.0, 0])
    truth = reference_run(lambda t, x, u: [(u - x[0] - x[1]) * 1e7, x[0]], u, 0.2, [0.0, 0])
    np.testing.assert_allclose(stiff, truth, atol=2e-4)


@pytest.mark.parametrize("substeps", [1, 4])
def test_friction_sticks_and_slips_as_in_mechanics_whatever_the_step(substeps):
    force = np.repeat([3.0, 0.5, -3.0], [5, 30, 5])
    speed = run_of({"v": "u - sign(v)"}, force, 0.7, substeps, [0.0])[:, 0]
    expected = np.r_[1.4 * np.arange(5), (7 - 0.35 * np.arange(31)).clip(0), -1.4 * np.arange(1, 5)]
    np.testing.assert_allclose(speed, expected, atol=1e-12)
    # From 1, it stops after a quarter of a second, and then moves backwards at half that rate.
    reversed_ = run_of({"v": "u - sign(v)"}, np.full(2, -3.0), 0.7, substeps, [1.0])
    assert reversed_[1, 0] == pytest.approx(-2 * 0.45)


def test_a_delay_need_not_be_a_whole_number_of_samples():
    step = np.r_[0, np.ones(9)]
    run = run_of({"x": "delay(u, 1.3)"}, step, 0.5, 2, [0.0], depth=3)[:, 0]
    np.testing.assert_allclose(run, (0.5 * np.arange(10) - 0.5 - 1.3).clip(0), atol=1e-12)


def test_the_predictors_derivatives_match_finite_differences():
    equations = Equations(
        {
            "states": {
                "x": {"rate": "v"},
                "v": {"rate": "delay(u, lag) - k * sin(x) - c * sign(v) + learn(v)"},
            },
            "outputs": {"y": "x + c * u"},
            "parameters": {name: {"guess": 0.27} for name in ("lag", "k", "c")},
        }
    )
    structure = Structure(equations.to_json(), 0.2, 2, learns=True)
    rng = np.random.default_rng(0)
    vector = np.r_[0.27, 2, 0.1, rng.normal(0, 0.3, structure.n_fitted - 3), 0, 1, 0.5]
    u = structure.delayed_inputs(rng.normal(size=(300, 1)), {"u": 0})
    others = rng.normal(size=300), rng.random(300) < 0.8, np.full((300, 2), 0.1)
    rows = np.column_stack([np.arange(300) % 280 == 0, np.full((300, 2), 0.2), u, *others])
    predictor = Predictor(structure)
    nudges = 1e-7 * np.eye(structure.n_fitted, len(vector))
    expected = [predictor.run(rows, vector + h) - predictor.run(rows, vector - h) for h in nudges]
    slopes = predictor.derivatives(rows, vector)[:, : structure.n_fitted]
    np.testing.assert_allclose(slopes, np.stack(expected, axis=1) / 2e-7, atol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sqrt(depth)", "sqrt(depth", r"line 3, states.depth.rate: '\(' was never closed"),
        ("sqrt(depth)", "depth^2", r"line 3, .*written with \*\*"),
        ("sqrt(", "np.sqrt(", "'np.sqrt' is no function; did you mean sqrt"),
        ("sqrt(depth)", "sqrt(depth, 2)", "takes 1 argument, not 2"),
        ("sqrt(depth)", "__import__('os').getcwd()", "line 3, .* is no function"),
        ("sqrt(depth)", "depth.real", "'depth.real' is not arithmetic"),
        ("sqrt(depth)", "sqrt(level)", "'level' is an output"),
        ("a * valve", "delay(depth, 1)", "delay takes an input's name"),
        ("a * valve", "delay(valve, depth)", "only on parameters"),
        ("a * valve", "-" * 200 + "a", "nested over 100 deep"),
        ("a * valve", "max(" + "a, " * 3000 + "a)", "the limit is 3,000"),
        (
            "    rate: a * valve - b * sqrt(depth)",
            "    guess: 1",
            "line 2, states.depth: .* a rate",
        ),
        ("rate:", "rates:", "no key 'rates' here"),
        ("b: 0.4", "a: 0.4", "line 8: 'a' is there twice"),
        ("b: 0.4", "depth: 0.4", "in parameters too"),
        ("b: 0.4", "lambda: 0.4", "word of Python's syntax"),
        ("b: 0.4", "b: 0,4", "line 8, parameters.b: .*a point for decimals"),
        ("low: 0", "low: 1", "guess must lie between"),
        ("guess: 1e-1, ", "", "either a fixed number, or a guess"),
        ("  level: depth", "\tlevel: depth", "line 5: this is not YAML"),
        ("outputs:\n  level: depth\n", "", "name each measured column"),
        ("states:", "time_unit: weeks\nstates:", "line 1, time_unit: it must be one of"),
        ("states:", "let:\n  p: q\n  q: 2\nstates:", "line 2, let.p: 'q' must be defined above"),
        ("states:", "#" * 100_000 + "\nstates:", "over the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_refused_with_its_place(tmp_path, old, new, message):
    (file := tmp_path / "tank.yaml").write_text(TANK.replace(old, new))
    with pytest.raises(NarxError, match=f"tank.yaml.*{message}"):
        given_equations(file)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (file := tmp_path / "tank.yaml").write_bytes(TANK.replace("\n", " \r\n").encode(encoding))
    equations = given_equations(file)
    assert (list(equations.inputs), equations.parameters[0].guess) == (["valve"], 0.1)
    assert Equations(json.loads(equations.to_json())).entries == equations.entries


def test_what_the_log_lacks_or_the_equations_cannot_do_is_refused():
    log = example_log(200)
    u, y = log[["valve"]], log.level

    def refused(message, u=u, y=y, changes=None, **options):
        with pytest.raises(NarxError, match=message):
            NarxSearch(physics=example_equations() | (changes or {}), **options).fit(u, y)

    refused("states.depth.next: 'valve' is no state.*did you mean 'valves'", u.add_suffix("s"))
    refused(r"outputs.level: the log's outputs are \['height'\]", y=y.rename("height"))
    refused(r"each of \['level', 'more'\] needs", y=pd.DataFrame({"level": y, "more": y**2}))
    refused("time_unit: the log has no time column", changes={"time_unit": "s"})
    refused("is 400 samples, and the limit", changes={"outputs": {"level": "delay(valve, 400)"}})
    refused("certified works only with networks", certified=True)
    lost = {"states": {"depth": {"next": "exp(1000 + valve) * depth"}}}
    refused("no finite run", changes=lost, n_jobs=1, black_box=False)
