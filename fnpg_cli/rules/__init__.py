"""Short rules that stand in for a policy, and their SQL."""
