"""The `qiskit-mlfast` command."""
