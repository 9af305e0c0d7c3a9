"""The most that fnpg will read. Each limit is stated in docs/formats.md."""

ACTIONS = 2_000
ITEMS = 1_000_000  # of a catalogue, in the place of ACTIONS
CANDIDATES = 100_000  # rows of one decision in the long form
COLUMNS = 20_000
LEVELS = 50_000  # distinct values of one category
LINE_BYTES = 16 * 2**20
JSON_DEPTH = 32

# These formats cannot be read in pieces. Sizes are after unpacking.
JSON_ARRAY_BYTES = 256 * 2**20
WORKBOOK_BYTES = 2**30
SHEET_CELLS = 50_000_000
