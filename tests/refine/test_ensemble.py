from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from narxsearch.refine.ensemble import teachers
from narxsearch.training.training_data import Split

WHOLE = SimpleNamespace(
    train=None, score=lambda network, _: SimpleNamespace(relative_error=network.error)
)


@dataclass(eq=False)
class Member:
    error: float
    fold: int = 0
    fault: str = ""
    merit: float = 1.0
    held_out: bool = True

    @property
    def split(self):
        return Split(0, self.fold)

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
    members = [Member(*fields) for fields in zip([1, 3, 5, 21], range(4), faults, strict=True)]
    assert [member.error for member in teachers(members, members, WHOLE)] == kept


def test_each_fold_adds_its_best_on_the_whole_record_however_good_another_is():
    folds = [[Member(1 + fold + place / 100, fold) for place in range(20)] for fold in (0, 1)]
    chosen = [folds[0][2], folds[1][19]]
    found = teachers(chosen, (folds[0] + folds[1])[::-1], WHOLE)
    assert found == chosen + folds[0][:2] + folds[0][3:6] + folds[1][:6]


def test_none_is_added_that_is_far_behind_fails_the_stress_test_or_diverges():
    chosen, near = Member(1.0), Member(1.4)
    others = [Member(1.6), Member(0.9, fault="oscillates"), Member(0.9, merit=np.inf)]
    assert teachers([chosen], [chosen, near, *others], WHOLE) == [chosen, near]


def test_a_record_on_which_every_run_diverges_still_has_members():
    members = [Member(np.inf), Member(np.inf, 1)]
    assert teachers(members, members, WHOLE) == members
