from dataclasses import dataclass
from types import SimpleNamespace

import pytest

from narxsearch.refine.last_fit import _teachers


@dataclass(eq=False)
class Member:
    error: float
    fault: str

    @property
    def checkpoint(self):
        return SimpleNamespace(network=self, fault=self.fault)


@pytest.mark.parametrize(
    ("faults", "kept"),
    [
        (["", "", "", ""], [1, 1.5]),
        (["runs away", "runs away", "", ""], [1, 1.5, 3]),
        (["runs away"] * 4, [1, 1.5]),
    ],
)
def test_members_that_fail_the_stress_test_cannot_oust_the_best_sound_one(faults, kept):
    problem = SimpleNamespace(
        train=None, score=lambda network, _: SimpleNamespace(relative_error=network.error)
    )
    members = [Member(*pair) for pair in zip([1, 1.5, 3, 7], faults, strict=True)]
    assert [member.error for member in _teachers(members, problem)] == kept
