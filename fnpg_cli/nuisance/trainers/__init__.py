"""A trainer for each kind of model of the reward."""
