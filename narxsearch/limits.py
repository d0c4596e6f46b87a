"""Sizes beyond which input is refused at once. All lie well above real use."""

MAX_ROWS = 20_000_000
MAX_FILE_COLUMNS = 2_000
MAX_DATA_FILE_BYTES = 2 * 2**30
# Workbooks are read far more slowly than other files. The rows are Excel's own limit.
MAX_SHEET_ROWS = 2**20
MAX_SHEET_CELLS = 10_000_000
MAX_SHEET_TEXT_BYTES = 2**28
MAX_SIGNALS = 64
MAX_LAG = 1_000
# The factors of one term, and the terms that a user offers.
MAX_DEGREE = 8
MAX_TERMS = 500
MAX_UNITS = 200
MAX_SCENARIOS = 100_000
MAX_MODEL_FILE_BYTES = 64 * 2**20
# Of a file of equations. The parts of its expressions are their names, numbers and operations.
MAX_EQUATION_FILE_BYTES = 100_000
MAX_STATES = 20
MAX_PARAMETERS = 100
MAX_EXPRESSION_PARTS = 3_000
MAX_EXPRESSION_DEPTH = 100
MAX_LEARNT_TERMS = 6
MAX_LEARNT_ARGUMENTS = 8
MAX_SIGNS_OF_STATES = 6
MAX_DELAY_SAMPLES = 300
MAX_SUBSTEPS = 16
# Of MPC, in samples.
MAX_HORIZON = 2_000
# Of a planned test.
MAX_TEST_SAMPLES = 200_000
