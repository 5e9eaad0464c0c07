"""Matrix products and eigenvalues, as BLAS and LAPACK do them quickest."""
