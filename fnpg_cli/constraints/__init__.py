"""Costs, capacities and budgets."""
