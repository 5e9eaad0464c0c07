"""From an experiment's counts to its results."""
