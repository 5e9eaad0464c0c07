"""The iterations behind the nearest channel and the likelihood fits, on arrays alone.

`channel` projects on the channels. `solver` minimises one of the `objectives` or of `poisson` over
all states or channels, and `low_rank` searches among the states of one rank.

The unknown M is held as blocks (components, dim, dim): one state or Choi matrix, or one for each
value of a conditional experiment's bits. "Rough" means in single precision.
"""
