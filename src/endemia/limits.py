"""The largest inputs that are taken. docs/limits.md states them."""

MODEL_BYTES = 1_000_000
TABLE_BYTES = 50_000_000
WORKBOOK_BYTES = 200_000_000  # once unpacked
SHEET_CELLS = 10_000_000
FORMULA_DEPTH = 250
DEPTH_WITH_NAMES = 400  # with every `let` written out
STATES = 2_000
STAGES = 4_000  # states, with each stage of an Erlang sojourn counted
FLOWS = 50_000
STATES_BY_FLOWS = 10_000_000
EVENT_LINES = 2_000
GROUPS = 200
MEMBERS = 500  # of one group
ELEMENTS = 100_000  # of one name
OPERATIONS = 3_000_000  # of a model with its groups written out
SOJOURN_OPERATIONS = 2_500_000  # of the steady state of one sojourn during which people move
OUTPUT_ROWS = 5_000_000
OUTPUT_NUMBERS = 50_000_000
