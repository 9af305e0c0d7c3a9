"""The policy classes. Each is a file here that defines POLICY_CLASS; see `PolicyClass` for what that must do."""

# Only names, so that --help can list them without loading any.
POLICY_CLASSES = ("tree", "linear")
