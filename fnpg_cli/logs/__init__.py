"""From a table of any spelling to one checked Log."""
