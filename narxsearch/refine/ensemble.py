"""The candidates whose consensus the final model learns."""

from narxsearch.refine.records import Candidate
from narxsearch.training.problem import Problem

# With little effort, a fold's best may never have found what another fold's did.
_WORST_TEACHER = 4.0


def teachers(members: list[Candidate], whole: Problem) -> list[Candidate]:
    """The `members` that are not far behind the best along the `whole` record."""
    errors = {c: whole.score(c.checkpoint.network, whole.train).relative_error for c in members}
    # The best sound one sets the bar, so that those which fail the stress test cannot oust it.
    best = min(members, key=lambda c: (bool(c.checkpoint.fault), errors[c]))
    return [c for c in members if errors[c] <= _WORST_TEACHER * errors[best]]
