"""Everything that imports qiskit-experiments: experiments, analyses and routes to a backend."""
