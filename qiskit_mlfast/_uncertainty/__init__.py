"""How far an estimate may be off: variances, blocks of shots, the fit test and the bootstrap."""
