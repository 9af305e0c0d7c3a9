"""What a row means: its roles, its decision and its item."""
