"""Starts from a regression on a filter bank: slow linear models and long ARX models."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from narxsearch.model.model_class import ModelClass
from narxsearch.model.network import Network
from narxsearch.problem.disturbance import Disturbance
from narxsearch.problem.training_set import TrainingSet
from narxsearch.refine.starts.base import StartContext, linear_class
from narxsearch.refine.starts.filter_bank import Bank, reduced_network
from narxsearch.thresholds import ROWS_PER_WEIGHT

# Each bank, with the orders that it is cut to.
_BANKS = {
    Bank(lags=8, slowest=1 / 8): (2, 3, 6, 10),
    Bank(lags=8, slowest=1 / 100): (4, 10),
    Bank(lags=10, slowest=1 / 30, feedback=True): (2, 3, 6),
    Bank(lags=10, slowest=0, feedback=True): (4, 10),
    Bank(lags=30, slowest=0, feedback=True): (16, 30),
}
# A bank needs this many training samples for each state that it keeps.
_SAMPLES_PER_STATE = 40


class BankStart(NamedTuple):
    """A regression on a filter bank, cut to at most the class's linear units."""

    model_class: ModelClass
    bank: Bank

    @property
    def kind(self) -> str:
        return self.bank.kind

    def network(self, training_set: TrainingSet, disturbance: Disturbance) -> Network:
        return reduced_network(training_set, self.model_class, self.bank, disturbance)


def bank_starts(context: StartContext) -> Iterator[BankStart]:
    """Yields each bank at each of its orders, as far as the record is long enough."""
    signals = context.training_set.signals
    batch = context.training_set.train
    if not context.training_set.settings.reservoir.bias:
        return
    firsts = {r.signal: r for r in context.regressors[::-1] if r.delay >= context.waits[r.signal]}
    inputs = [firsts[signal] for signal in sorted(firsts) if signal >= batch.n_outputs]
    present = linear_class([lag.name(signals) for lag in inputs])
    n_samples = batch.n_values / batch.n_outputs
    for bank, orders in _BANKS.items():
        if not (bank.feedback or signals.inputs):
            continue
        for order in orders:
            if n_samples >= max(ROWS_PER_WEIGHT * bank.lags, _SAMPLES_PER_STATE * order):
                yield BankStart(replace(present, n_units=order), bank)
