"""Calls that compile the kernels which a search needs late.

Numba's cache on disk hands the results to the other processes.
"""

import numpy as np

from narxsearch.model.network import Network
from narxsearch.model.regressors import Regressor
from narxsearch.numerics.graph import Graph
from narxsearch.optimize.sensitivities import Sensitivities
from narxsearch.problem.disturbance import WHITE
from narxsearch.problem.training_data import TrainingData


def precompile_refinement(data: TrainingData) -> None:
    """Compiles the kernel of the sensitivities."""
    batch = data.search.train
    network = _smallest_network(data)
    trainable = network.trainable(units=True, bias=True)
    run = batch.new_run(network)
    rough = Sensitivities(network, batch, trainable, WHITE.filters(batch), np.float32)
    rough.at(run, run.own, run.own)


def precompile_observer(data: TrainingData) -> None:
    """Compiles the kernel of expression graphs, on which the observer runs."""
    Graph(lambda x: (x, x), x=1).run(np.zeros(1), np.zeros((1, 0)))


def _smallest_network(data: TrainingData) -> Network:
    n_outputs = len(data.dataset.signals.outputs)
    return Network((Regressor(0, 1),), n_outputs, 0, np.zeros((n_outputs, 2 + n_outputs)))
