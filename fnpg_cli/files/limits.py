"""The most that fnpg will read. Each limit is stated in docs/logs.md."""

ACTIONS = 2_000
COLUMNS = 10_000
LEVELS = 50_000  # distinct values of one category
LINE_BYTES = 16 * 2**20
JSON_DEPTH = 32
WHOLE_FILE_BYTES = 2**30  # unpacked size of the formats that cannot be read in pieces
