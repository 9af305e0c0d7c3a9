"""From held-out decisions and scores to estimates, warnings and the regret bound."""
