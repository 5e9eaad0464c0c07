"""The adapter to qiskit-experiments: the only place that imports it."""
