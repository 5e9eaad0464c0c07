"""Arrays in, arrays out, without Qiskit."""
