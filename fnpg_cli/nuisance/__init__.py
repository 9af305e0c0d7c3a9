"""Out-of-fold rewards and propensities."""
