"""Identify a simulated tank, then hold its level at a set point by MPC with a limited valve."""

import casadi
import numpy as np
from matplotlib.figure import Figure

from narxsearch import NarxSearch, to_casadi

HORIZON, VALVE_LIMITS = 15, (0.0, 1.0)
rng = np.random.default_rng(0)


def tank(level: float, valve: float) -> float:
    return max(level + 0.5 * valve**1.5 - 0.2 * np.sqrt(level), 0)


valves = np.repeat(rng.uniform(*VALVE_LIMITS, 80), 15)
levels = [1.0]
for valve in valves[:-1]:
    levels.append(tank(levels[-1], valve))
search = NarxSearch(output_lags=2, input_lags=2, feedthrough=False, effort=0.2)
model = search.fit(valves, levels + rng.normal(0, 0.005, len(levels))).model_

step, problem = to_casadi(model), casadi.Opti()
plan = problem.variable(HORIZON)
start, target = problem.parameter(step.size1_in(0)), problem.parameter()
x, cost = start, 0.05 * casadi.sumsqr(casadi.diff(plan))
for k in range(HORIZON):
    x, y = step(x, plan[k])
    cost += (y - target) ** 2
problem.minimize(cost)
problem.subject_to(problem.bounded(VALVE_LIMITS[0], plan, VALVE_LIMITS[1]))
problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})

set_points = np.repeat([2.5, 0.8, 1.6], 50)
level, applied, measured = 1.0, [0.55] * model.washout, [1.0] * model.washout
for set_point in set_points:
    # The recent measurements give the model's state.
    recent = slice(-model.washout, None)
    problem.set_value(start, model.initial_state(applied[recent], measured[recent]))
    problem.set_value(target, set_point)
    problem.set_initial(plan, applied[-1])
    applied.append(np.clip(problem.solve().value(plan[0]), *VALVE_LIMITS))
    measured.append(level + rng.normal(0, 0.005))
    level = tank(level, applied[-1])
applied, measured = applied[model.washout :], measured[model.washout :]

figure = Figure(figsize=(8, 4.5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
top.plot(set_points, "--", color="0.4", drawstyle="steps-post", label="set point")
top.plot(measured, label="level")
top.legend()
bottom.plot(applied, drawstyle="steps-post")
bottom.set(xlabel="sample", ylabel="valve")
figure.savefig("mpc.png")
