"""From held-out decisions and scores to estimates, effects, warnings and the verdict."""
