"""From a log to scores: out-of-fold rewards, propensities and doubly robust scores."""
