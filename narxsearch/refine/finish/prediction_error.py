"""After the fit of the free run: whether the evidence calls for the prediction error instead."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from narxsearch.data.gaps import rms_of
from narxsearch.data.notes import Comparison
from narxsearch.data.record import Array
from narxsearch.model.bands import independent_samples
from narxsearch.model.network import Network
from narxsearch.optimize.costs import MANY_STEPS
from narxsearch.problem.checks import against_knowledge
from narxsearch.problem.training_data import JOINED, Split
from narxsearch.refine.checkpoint import GENTLE, PLAIN
from narxsearch.refine.evidence.evidence import Evidence
from narxsearch.refine.records import Candidate, Selection
from narxsearch.refine.starts.random_units import Draw
from narxsearch.refine.starts.space import StartSpace
from narxsearch.refine.starts.stored import StoredStart
from narxsearch.refine.tournament.judging import held_out_errors
from narxsearch.refine.tournament.tasks import Task
from narxsearch.refine.tournament.trainer import CandidateTrainer
from narxsearch.thresholds import CLEAR, DECISIVE, gains_enough

# As a share of the outputs' spread.
_MISLEADING_ERROR = 1 / 3
# Units are added to the account's plant in so many sizes.
_N_SIZES = 4


def by_prediction_error(
    trainer: CandidateTrainer, selection: Selection, evidence: Evidence, starts: StartSpace
) -> Selection:
    """The selection, or the account's plant in its place, with the comparison that decided."""
    data = trainer.data
    network = selection.best.checkpoint.network
    disobeys = bool(against_knowledge(data, network))
    is_misled = False
    if data.dataset.treat.feedback:
        comparison = _compared(evidence, network, selection)
        selection = replace(selection, comparisons=(comparison,))
        is_misled = comparison.kept
    if not (is_misled or disobeys):
        return selection
    trainer.begin_stage("prediction error")
    fitted = _fitted(trainer, evidence, starts, selection.best.label)
    if not is_misled:
        # Of all that obey, the one with the best free run.
        pool = [*selection.members, *selection.runners_up, *fitted[:1]]
        sound = [c for c in pool if not against_knowledge(data, c.checkpoint.network)]
        errors = {c: evidence.free_run_error(c.checkpoint.network).mean() for c in sound}
        if (best := min(sound, key=errors.__getitem__, default=selection.best)) not in fitted:
            trainer.end_stage(best)
            return replace(selection, best=best)
    if not fitted:
        trainer.end_stage(selection.best)
        return replace(selection, comparisons=(comparison._replace(kept=False),))
    sizes = {c: _mean(evidence.prediction_error(c.checkpoint.network)) for c in fitted}
    best = min(fitted, key=sizes.__getitem__)
    if not gains_enough(sizes[fitted[0]], sizes[best], CLEAR):
        best = fitted[0]
    trainer.end_stage(best)
    # So few weights fit held-out rows as they do the others.
    problem = data.under(evidence.criterion)[JOINED]
    errors_shown = problem.shown_errors(best.checkpoint.network, problem.train)
    return Selection(best, [best], [best], errors_shown, evidence.criterion, selection.comparisons)


def _compared(evidence: Evidence, network: Network, selection: Selection) -> Comparison:
    """The account is taken if it stands as a description, and the network's response differs."""
    data = evidence.data
    # Through a controller, the present input gives the output away. Both may then see it.
    direct = [s - network.n_outputs for s, delay in network.lags if delay == 0]
    direct = [index for index in direct if index in evidence.account.fed_back]

    def error_of(each: Network) -> float:
        return _mean(evidence.prediction_error(each, direct))

    own = error_of(network)
    linear = error_of(evidence.linear)
    is_kept = bool(data.known and data.known.closed_loop) or (
        not gains_enough(linear, own, CLEAR)
        and _account_stands(evidence, selection, own, linear, error_of)
        and _responses_differ(evidence, selection)
    )
    signals = ", ".join(data.dataset.signals.outputs)
    return Comparison("prediction_error", signals, math.log(own), math.log(linear), bool(is_kept))


def _account_stands(
    evidence: Evidence,
    selection: Selection,
    own: float,
    linear: float,
    error_of: Callable[[Network], float],
) -> bool:
    """Whether the account can be trusted over the free run.

    `own` and `linear` are the selected network's and the account's prediction error, by `error_of`.
    """
    account = evidence.account
    errors = selection.held_out_errors
    assert errors is not None
    if not account.fed_back:
        if not (account.is_whole and evidence.is_sure):
            return False
        # Held-out rows can judge here, though they reward a free run for following a drift.
        folds = evidence.data.levels[-1]
        rivals = np.vstack([held_out_errors(fold, evidence.linear) for fold in folds])
        sizes = _mean(rms_of(rivals)), _mean(rms_of(errors))
        runs_worse = gains_enough(*sizes, CLEAR, independent_samples(errors))
        return not runs_worse or gains_enough(own, linear, DECISIVE)
    # Giving up the free run takes a loop that could have kept such a plant in range.
    if evidence.criterion.horizon and not account.controlled:
        return False
    # A free run's bias comes from what it cannot explain, so a small error leaves little room.
    if account.is_whole or rms_of(errors).mean() > _MISLEADING_ERROR:
        return True
    # One model may predict poorly by chance. A bias would show in all that learnt the free run.
    return gains_enough(own, linear, CLEAR) and all(
        gains_enough(error_of(member.checkpoint.network), linear, CLEAR)
        for member in selection.members
    )


def _responses_differ(evidence: Evidence, selection: Selection) -> bool:
    """Whether the free run's response is not the account's.

    Under a drift the folds' models scatter, and the selected one may agree by luck.
    """
    if evidence.differs(selection.best.checkpoint.network):
        return True
    members = selection.members
    return sum(evidence.differs(member.checkpoint.network) for member in members) > len(members) / 2


def _fitted(
    trainer: CandidateTrainer, evidence: Evidence, starts: StartSpace, parent: str
) -> list[Candidate]:
    """The account's plant as it is, and then with units added. None if it is too large."""
    data = trainer.data
    model_class = evidence.linear_class
    if not starts.allows(model_class):
        return []
    origin = StoredStart(model_class, evidence.linear.weights.tolist(), ())
    task = Task(split=JOINED, steps=0, origin=origin, fitting=PLAIN, criterion=evidence.criterion)
    if not (fitted := trainer.fit([task], "box-jenkins", parent)):
        return []
    split = Split(0, len(data.levels[0]) - 1)
    task = replace(task, split=split, steps=MANY_STEPS, origin=fitted[0].checkpoint, fitting=GENTLE)
    tasks = [
        replace(task, larger=larger, seed=data.training.seed + size)
        for size in range(_N_SIZES)
        if starts.affordable(larger := Draw(size).enlarged(model_class), 0, data[split])
    ]
    larger_ones = trainer.fit(tasks, "added units", fitted[0].label)
    return fitted + [candidate for candidate in larger_ones if not candidate.checkpoint.fault]


def _mean(errors: Array) -> float:
    """The geometric mean over the outputs."""
    return float(np.exp(np.log(errors).mean()))
