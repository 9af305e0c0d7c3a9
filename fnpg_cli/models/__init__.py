"""Functions from a row's features to a number for each action. They predict and do nothing else."""
