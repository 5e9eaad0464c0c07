"""The iterations behind the nearest channel and the likelihood fits, on arrays alone."""
