"""The candidates whose consensus the final model learns."""

import math

from narxsearch.refine.judging import team
from narxsearch.refine.records import Candidate
from narxsearch.training.problem import Problem
from narxsearch.training.refinement import with_fault

# With little effort, a fold's best may never have found what another fold's did.
_WORST_TEACHER = 4.0


def teachers(
    chosen: list[Candidate], candidates: list[Candidate], whole: Problem
) -> list[Candidate]:
    """Those `chosen` on held-out data, and as many by their error along the `whole` record.

    The former have partly met the disturbances of one short stretch by luck. The latter have
    partly fitted those of the others.
    """
    errors = {
        c: whole.score(c.checkpoint.network, whole.train).relative_error
        for c in candidates
        if c.held_out
    }
    members = list(chosen)
    for split in dict.fromkeys(member.split for member in chosen):
        rivals = {
            c: with_fault(error, c.checkpoint.fault)
            for c, error in errors.items()
            if c.split == split and max(error, c.merit) < math.inf
        }
        members += [c for c in team(rivals) if c not in chosen]
    # The best sound one sets the bar, so that those which fail the stress test cannot oust it.
    best = min(members, key=lambda c: (bool(c.checkpoint.fault), errors[c]))
    return [c for c in members if errors[c] <= _WORST_TEACHER * errors[best]]
