"""The paper's simulated system, a member of the searched family."""

import numpy as np

from narxsearch.data.record import Array, Dataset, Recording, Signals
from narxsearch.data.scaling import Scaling
from narxsearch.model.model import Model
from narxsearch.model.model_class import ModelClass
from narxsearch.model.network_system import NetworkSystem
from narxsearch.model.reservoir import ReservoirSettings, build_network

TRUE_CLASS = ModelClass(
    regressors=["z(k)", "z(k-1)", "u(k)", "u(k-1)"],
    n_units=6,
    n_nonlinear=3,
    spectral_radius=0.45,
    feedback_gain=1.0,
)
_READOUT = (-0.0761, 0.1396, -0.0404, 0.0161, -0.0466, -0.2883, 0.2469, 0.2267, 0.3151, 0.2174)
NOISE_BOUND = 0.05
# The paper gives neither the reservoir nor the input's size.
RESERVOIR = ReservoirSettings(input_scale=1.0, standardise=False, bias=False)
# Large enough to bend the tanh units: at ±1 a linear model fits nearly as well as the truth.
_AMPLITUDE = 4.0
_LONGEST_HOLD = 10


def true_model() -> Model:
    signals = Signals.unnamed(1, 1)
    bound = np.array([NOISE_BOUND])
    network = build_network(TRUE_CLASS, signals, RESERVOIR).with_readout(np.array([*_READOUT, 0]))
    return Model(
        model_class=TRUE_CLASS,
        signals=signals,
        scaling=Scaling.identity(1, 1),
        system=NetworkSystem(network, 1),
        washout=0,
        sample_time=None,
        noise_bound=bound,
        error_bound=bound,
    )


def synthetic_dataset(seed: int, n_samples: int = 2000) -> Dataset:
    """Separate training, validation and test experiments of `n_samples` each."""
    rng = np.random.default_rng(seed)
    system = true_model()

    def experiment() -> list[Recording]:
        u = multilevel_pseudo_random(n_samples, _AMPLITUDE, _LONGEST_HOLD, rng)
        return [Recording(u, system.simulate(u) + rng.uniform(-NOISE_BOUND, NOISE_BOUND, u.shape))]

    return Dataset(system.signals, experiment(), experiment(), {"test": experiment()})


def multilevel_pseudo_random(
    n_samples: int, amplitude: float, longest_hold: int, rng: np.random.Generator
) -> Array:
    """Random levels within ±amplitude, each held for 1 to `longest_hold` samples: (samples, 1)."""
    levels = rng.uniform(-amplitude, amplitude, n_samples)
    holds = rng.integers(1, longest_hold + 1, n_samples)
    return np.repeat(levels, holds)[:n_samples, None]
