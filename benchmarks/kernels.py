"""The compiled kernels on one core, against lean NumPy and this core's matrix-multiply rate."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from narxsearch import ModelClass, train
from narxsearch.data.record import Array, Recording
from narxsearch.io.benchmarks import BENCHMARKS
from narxsearch.model.network import Network
from narxsearch.optimize.loss import Loss
from narxsearch.optimize.sensitivities import Sensitivities
from narxsearch.problem.settings import Training
from narxsearch.problem.training_set import TrainingSet
from narxsearch.report.paper.recorded import reference
from narxsearch.training.readout import ReadoutTrainer
from narxsearch.training.screening import scenario_distances

ROUNDS = 30
# Multiplies and multiply-adds in `tanh` and `rough_tanh`.
TANH_OPERATIONS = {np.float64: 15, np.float32: 9}


def numpy_batch(u: Array, y: Array, scenarios: int = 449) -> Array:
    """The baseline: it only simulates the scenarios, as one batch, on arbitrary stable weights."""
    rng = np.random.default_rng(0)
    theta, w = rng.normal(0, 0.05, (20, scenarios)), rng.normal(0, 0.1, (11, 21))
    x, total, lags = np.zeros((21, scenarios)), np.zeros(scenarios), np.array([0, 2, 5, 6, 9])
    for k in range(10, len(y) - 1):
        x[15:20] = u[k - lags]
        x[20] = np.einsum("is,is->s", theta, x[:20])
        x[:11] = w @ x
        np.tanh(x[:5], out=x[:5])
        x[12:15] = x[11:14]
        x[11] = x[20]
        total += np.maximum(np.abs(x[20] - y[k + 1]) - 0.005, 0) ** 2
    return total


def least_times(*tasks: Callable[[], object]) -> list[float]:
    """The tasks take turns, so that a busy moment does not fall on one alone."""
    times = np.zeros((ROUNDS, len(tasks)))
    for round_, index in np.ndindex(times.shape):
        started = time.perf_counter()
        tasks[index]()
        times[round_, index] = time.perf_counter() - started
    return times.min(axis=0).tolist()


def rate_share(task: Callable[[], object], multiply_adds: float, dtype: type) -> float:
    matrix: Array = np.random.default_rng(0).normal(size=(768, 768)).astype(dtype)
    own, product = least_times(task, lambda: matrix @ matrix)
    return multiply_adds / own / (768**3 / product)


def peak_megabytes(task: Callable[[], object]) -> float:
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def equations_share(training_set: TrainingSet, network: Network, recording: Recording) -> float:
    """In double precision, counting the arithmetic of forward sensitivities and a whole JᵀJ."""
    batch, trainable = training_set.batch([recording]), network.trainable(units=True, bias=True)
    loss, room = (
        Loss(batch, trainable, 0 * training_set.tube, training_set.output_weights),
        batch.new_run(network),
    )
    sensitivities = Sensitivities(network, batch, trainable, loss.filters, np.float64)

    def equations() -> Array:
        point = loss.at(batch.rerun(room, network))
        jacobian, _ = sensitivities.at(point.run, point.residuals, loss.seeds(point))
        return jacobian @ jacobian.T

    size, loop = trainable.sum(), network.n_units + network.n_output_lags + 1
    return rate_share(
        equations, len(batch.targets) * size * ((network.n_units + 1) * loop + size / 2), np.float64
    )


def main() -> None:
    dataset = BENCHMARKS["wh_paper"]()
    eta, u, y = (
        ModelClass(**reference()["wh"]["model_class"]),
        dataset.train[0].u,
        dataset.train[0].y,
    )
    training = partial(train, eta, noise_bound=0.005, washout=50)
    ours, baseline = least_times(lambda: training(u, y), lambda: numpy_batch(u, y))
    print(
        f"training: {1e3 * ours:.1f} ms, NumPy {1e3 * baseline:.1f} ms, "
        f"{baseline / ours:.1f} times as fast"
    )

    training_set = TrainingSet(dataset.signals, dataset.train, [], Training(noise_bound=0.005), 10)
    trainer, n_rows = ReadoutTrainer(training_set, eta), len(training_set.train.targets)
    network, readouts = trainer.train("scenario").network, trainer.scenarios[0][1:]
    loop = network.n_units + network.n_output_lags + 1
    per_step, n_steps = network.n_units * loop + network.n_features, n_rows * len(readouts)
    data = (
        network,
        readouts,
        training_set.train,
        trainer.regression,
        training_set.tube,
        training_set.output_weights,
    )
    for dtype, tanh in TANH_OPERATIONS.items():
        task = partial(scenario_distances, *data, dtype=dtype, abandon=False)
        share = rate_share(task, per_step * n_steps, dtype)
        with_tanh = share * (1 + network.n_nonlinear * tanh / per_step)
        print(
            f"scenario kernel, {dtype.__name__}: {share:.0%} of the matrix-multiply rate, "
            f"{with_tanh:.0%} counting tanh"
        )

    for repeats in (1, 10):
        recording = Recording(np.tile(u, (repeats, 1)), np.tile(y, (repeats, 1)))
        print(
            f"sensitivities and normal equations on {len(recording):,} samples: "
            f"{equations_share(training_set, network, recording):.0%}"
        )

    long_u, long_y = np.tile(u, (10, 1)), np.tile(y, (10, 1))
    few, many = (
        peak_megabytes(partial(training, long_u, long_y, n_scenarios=n)) for n in (449, 4490)
    )
    print(f"memory on 20,000 samples: {few:.0f} MB with 449 scenarios, {many:.0f} MB with 4,490")
    short, long = least_times(lambda: training(u, y), lambda: training(long_u, long_y))
    print(f"ten times the samples: {long / short:.1f} times the time")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
