"""From corrected measurements to an estimate of the state or channel."""
