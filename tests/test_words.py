import numpy as np

from narxsearch.words import counted, listed_rows


def test_counts_and_rows_have_the_right_plural():
    assert [counted(n, "row") for n in np.array([0, 1, 1200])] == ["0 rows", "1 row", "1,200 rows"]
    assert [listed_rows([7]), listed_rows(["7-9"])] == ["row 7", "rows 7-9"]
    assert listed_rows(range(7)) == "rows 0, 1, 2, 3, 4 and 2 more"
