"""The policy classes, the fitted policy and its file."""
