"""What `diagnose` shows: the bound, the headroom, and the checks of a run."""
