"""Finding, in a sample of a log, the flaws that would make a gain appear where there is none. See inspection.py."""
