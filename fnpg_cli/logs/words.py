"""The words that mean yes, no or nothing, in lower case. The reader and the exported SQL both go by these."""

# Words that only ever mean "no value". A category may really be called "none", "-" or "?", but a number may not.
MISSING = ["", "na", "n/a", "nan", "null", "<na>", "#n/a", "\\n", "nat", "(null)", "<null>", "(blank)"]
MISSING_NUMBER = [*MISSING, "none", "nil", "missing", "n.a.", "-nan", "-", "--", "–", "—", "?", "."]
YES, NO = ("yes", "true", "y", "t"), ("no", "false", "n", "f")
LARGEST_FEATURE = 3.4e38  # float32; a larger number is missing
