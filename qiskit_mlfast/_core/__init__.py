"""The paper's estimate, and the linear maps between counts and matrices, on arrays alone.

Start with `sgs`, which is the paper. Counts reach it through three modules: `local_bases` has the
operators of one qubit, `scheme` their products and duals, and `pooling` the averages m_i.

A site is the position of one qubit or qudit in a Kronecker product. In a process, each qubit has
two: one where it is prepared and one where it is measured. (x) stands for the Kronecker product.
"""
