"""Arrays in, arrays out, with NumPy and SciPy alone."""
