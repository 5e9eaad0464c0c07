"""Error bars, figures of merit, the fit test and the bootstrap."""
