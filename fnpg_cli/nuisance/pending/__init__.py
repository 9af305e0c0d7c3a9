"""Stand-ins for rewards that are not in yet."""
