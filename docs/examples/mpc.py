"""Identify a simulated tank, then hold its level by MPC, through an inflow that is not measured."""

import casadi
import numpy as np
from matplotlib.figure import Figure

from narxsearch import NarxSearch, to_casadi

HORIZON, VALVE_LIMITS = 15, (0.0, 1.0)
rng = np.random.default_rng(0)


def tank(level: float, valve: float, inflow: float = 0.0) -> float:
    return max(level + 0.5 * valve**1.5 + inflow - 0.2 * np.sqrt(level), 0)


valves = np.repeat(rng.uniform(*VALVE_LIMITS, 80), 15)
levels = [1.0]
for valve in valves[:-1]:
    levels.append(tank(levels[-1], valve))
search = NarxSearch(output_lags=2, input_lags=2, feedthrough=False, effort=0.2)
model = search.fit(valves, levels + rng.normal(0, 0.005, len(levels))).model_

forecast, problem = to_casadi(model, "forecast"), casadi.Opti()
plan = problem.variable(HORIZON)
start, target = problem.parameter(forecast.size1_in(0)), problem.parameter()
x, cost = start, 0.05 * casadi.sumsqr(casadi.diff(plan))
for k in range(HORIZON):
    x, y = forecast(x, plan[k])
    cost += (y - target) ** 2
problem.minimize(cost)
problem.subject_to(problem.bounded(VALVE_LIMITS[0], plan, VALVE_LIMITS[1]))
problem.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})

set_points = np.repeat([2.5, 0.8, 1.6], [50, 50, 500])
inflows = np.repeat([0, 0.05], [150, 450])
level, applied, measured = 1.0, [], []
observer = model.observer()
observer.update(np.full(model.washout, 0.543), np.full(model.washout, level))
for set_point, inflow in zip(set_points, inflows, strict=True):
    problem.set_value(start, observer.full_state)
    problem.set_value(target, set_point)
    applied.append(np.clip(problem.solve().value(plan[0]), *VALVE_LIMITS))
    measured.append(level + rng.normal(0, 0.005))
    observer.update(applied[-1], measured[-1])
    level = tank(level, applied[-1], inflow)

figure = Figure(figsize=(8, 4.5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
top.plot(set_points, "--", color="0.4", drawstyle="steps-post", label="set point")
top.plot(measured, label="level")
top.axvline(np.argmax(inflows), color="C1", label="the inflow begins")
top.legend()
bottom.plot(applied, drawstyle="steps-post")
bottom.set(xlabel="sample", ylabel="valve")
figure.savefig("mpc.png")
