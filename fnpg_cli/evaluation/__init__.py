"""Value, lift and the regret bound."""
