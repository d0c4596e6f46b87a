"""When a difference counts, and how much data a quick regression needs. Each is decided once."""

import math

# Errors below this share of the output's spread are rounding.
EXACT = 1e-7

# Margins for `gains_enough`, by what is at stake.
# Further steps of an optimiser, or another of its settings.
SLIGHT = 0.003
# More work, or more freedom for the same model.
WORTHWHILE = 0.02
# Another kind of model.
CLEAR = 0.05
# Leaving data out.
LARGE = 0.1
# Overruling held-out data, or the best of hundreds of tries.
DECISIVE = 0.15

# In standard errors: enough to report, to choose a model's form, and to contradict the user.
SIGNIFICANT = 3.0
CERTAIN = 4.0
BEYOND_DOUBT = 5.0
# A response differs materially from another by this share of its size.
MATERIAL = 0.1

# Wherever rows are held out in turn, they are cut into so many parts.
FOLDS = 4
# The quick regressions that test a log have these lags, and this many rows.
LAGS = 10
ROWS_PER_WEIGHT = 5
FEWEST_ROWS = 30
MOST_ROWS = 20_000
# An input is judged by way of the outputs, which takes more.
ROWS_TO_JUDGE_INPUT = 100


def gains_enough(
    before: float, after: float, margin: float, n_independent: float = math.inf
) -> bool:
    """Whether an error has fallen by more than the share `margin`, and more than luck.

    Luck is the standard error of a root mean square of `n_independent` values.
    """
    return bool(after < before * (1 - margin - (2 * n_independent) ** -0.5))
