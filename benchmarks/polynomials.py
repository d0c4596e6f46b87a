"""Whether a search finds the exact terms of random polynomial NARX systems.

python -m benchmarks.polynomials [FIRST_SEED]

Each system has 3 to 6 terms of degree up to 3 on lags up to 3, and gives 1,000 samples with 1%
output noise. SysIdentPy and fastcan are run too if they are installed. They are told the true
number of terms and the longest lag; narxsearch is told neither.
"""

import importlib.util
import math
import re
import sys
import time
import warnings
from itertools import combinations_with_replacement

import numpy as np

from narxsearch import NarxSearch

# A term is its lags, as sorted (signal, delay) pairs.
Lags = tuple[tuple[str, int], ...]
System = dict[Lags, float]
_LAGS = [(signal, delay) for signal in "uz" for delay in (1, 2, 3)]
_TERMS = [term for size in (1, 2, 3) for term in combinations_with_replacement(_LAGS, size)]


def simulate(system: System, u: np.ndarray) -> np.ndarray:
    signals = {"u": u, "z": np.zeros(len(u))}
    for k in range(3, len(u)):
        terms = (c * math.prod(signals[s][k - d] for s, d in term) for term, c in system.items())
        signals["z"][k] = np.clip(sum(terms), -1e3, 1e3)
    return signals["z"]


def random_system(seed: int, n_samples: int = 1000) -> tuple[System, np.ndarray, np.ndarray]:
    """A stable one with a lag of each signal, in which every term moves the output by 3%."""
    rng = np.random.default_rng(seed)
    count = rng.integers(3, 7)
    while True:
        places = [
            rng.integers(3),
            3 + rng.integers(3),
            *rng.choice(range(6, len(_TERMS)), count - 2),
        ]
        system = {_TERMS[i]: rng.choice([-1, 1]) * rng.uniform(0.2, 0.9) for i in places}
        z = simulate(system, u := rng.uniform(-1, 1, n_samples))
        others = ({t: c for t, c in system.items() if t != term} for term in system)
        is_stable = len(system) == count and np.abs(z).max() < 3
        if is_stable and all(np.std(simulate(rest, u) - z) > 0.03 * z.std() for rest in others):
            return system, u, z + rng.normal(0, 0.01 * z.std(), n_samples)


def by_narxsearch(u: np.ndarray, y: np.ndarray, count: int) -> System:
    table = NarxSearch(family="polynomial", n_jobs=1).fit(u, y).model_.coefficients()
    return {
        _lags(re.findall(r"([uz])\(k([+-]\d+)?\)(?:\^(\d))?", term), 1): value
        for term, value in zip(table.term, table.value, strict=True)
    }


def by_sysidentpy(u: np.ndarray, y: np.ndarray, count: int) -> System:
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    options = {"estimator": LeastSquares(), "basis_function": Polynomial(degree=3)}
    model = FROLS(ylag=3, xlag=3, order_selection=False, n_terms=count, **options)
    model.fit(X=u[:, None], y=y[:, None])
    return {
        tuple(
            sorted(("z" if code < 2000 else "u", int(code) % 1000) for code in row if code)
        ): value
        for row, value in zip(model.final_model, model.theta.ravel(), strict=True)
    }


def by_fastcan(u: np.ndarray, y: np.ndarray, count: int) -> System:
    from fastcan.narx import make_narx

    model = make_narx(u[:, None], y, count, 3, 3, verbose=0)
    model.fit(u[:, None], y, coef_init="one_step_ahead")
    return {
        tuple(sorted(("uz"[s], int(d)) for s, d in zip(*term, strict=True) if s >= 0)): value
        for *term, value in zip(model.feat_ids_, model.delay_ids_, model.coef_, strict=True)
    }


def _lags(factors: list[tuple[str, str, str]], now: int) -> Lags:
    lags = [
        (s, now - int(shift or 0)) for s, shift, power in factors for _ in range(int(power or 1))
    ]
    return tuple(sorted(lags))


def worst_error(found: System, system: System) -> float:
    """Of any coefficient, as a share; infinite unless the terms beside the constant are exact."""
    if found.keys() - {()} != system.keys():
        return math.inf
    return max(abs(found[term] / value - 1) for term, value in system.items())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    cases = [random_system(seed) for seed in range(first, first + 10)]
    for tool in (by_narxsearch, by_sysidentpy, by_fastcan):
        if importlib.util.find_spec(name := tool.__name__.removeprefix("by_")):
            started = time.process_time()
            errors = [worst_error(tool(u, y, len(system)), system) for system, u, y in cases]
            print(
                f"{name}: {sum(error < 0.05 for error in errors)} of 10 exact and within 5%, "
                f"{(time.process_time() - started) / 10:.1f} s each; worst errors",
                *(f"{error:.1%}" for error in errors),
            )
