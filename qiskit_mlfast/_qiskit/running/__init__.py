"""From an experiment to its circuits and jobs."""
