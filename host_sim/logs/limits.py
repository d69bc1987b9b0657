"""How large a log may be. docs/logs.md lists these."""

YEAR_S = 365.25 * 86400

MOST_ROWS = 20_000_000
MOST_VALUES = 250_000_000  # in the columns that are read, at eight bytes each
LONGEST_LINE = 1_000_000
MOST_PREAMBLE_LINES = 10_000
MOST_INCOMPLETE_ROWS = 1_000_000
MOST_BAD_LINES = 100_000
MOST_WORKBOOK_BYTES = 2_000_000_000  # unpacked
MOST_WORKBOOK_CELLS = 100_000_000  # on one sheet, empty ones included
LONGEST_SPAN_S = 30 * YEAR_S
LONGEST_GAP_S = 10 * YEAR_S  # the core holds 17 years of sleep
MOST_STEPS = 200_000_000
