"""From an experiment to its circuits and jobs.

An experiment routes its circuit once (`routing`) and lists its circuits in a plan (`plans`). A
route is the way to the backend (`routes`), and `splitting` divides the plan into jobs that fit it.
`jobs` sends them, and `resuming` works out which are still missing after a run was cut short.
"""
