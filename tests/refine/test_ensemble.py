from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from narxsearch.refine.finish.last_fit import teachers

WHOLE = SimpleNamespace(
    train=None, score=lambda network, _: SimpleNamespace(relative_error=network.error)
)


@dataclass(eq=False)
class Member:
    error: float
    fault: str = ""

    @property
    def checkpoint(self):
        return SimpleNamespace(network=self, fault=self.fault)


@pytest.mark.parametrize(
    ("faults", "kept"),
    [
        (["", "", "", ""], [1, 3]),
        (["runs away", "runs away", "", ""], [1, 3, 5]),
        (["runs away"] * 4, [1, 3]),
    ],
)
def test_members_that_fail_the_stress_test_cannot_oust_the_best_sound_one(faults, kept):
    members = [Member(*fields) for fields in zip([1, 3, 5, 21], faults, strict=True)]
    assert [member.error for member in teachers(members, WHOLE)] == kept


def test_a_record_on_which_every_run_diverges_still_has_members():
    members = [Member(np.inf), Member(np.inf)]
    assert teachers(members, WHOLE) == members
