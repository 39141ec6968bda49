"""Array operations, small linear algebra and distributions, on NumPy or JAX arrays alike.

Code that JAX may compile keeps to these rules:

- It calls no LAPACK if it can be vmapped. Two batched solves in one program can deadlock the CPU thread pool.
- Every new shape compiles, and so does every eager operation. Pad with zero weights to the sizes in `padding`, and
  keep host-side work in NumPy.
- float64 is scoped by `jaxiv.runtime.in_float64`, per thread. That does not protect a function under a caller's `jit`,
  where inputs are rounded at the boundary, so the core follows its inputs' dtype.
- Codes are made on the host. Without float64, JAX would wrap large integer ids.
- Long float32 sums go through `algebra.cross` and `jaxiv.core.clusters.segments`, which bound their error.
- Products use `namespace.dot`, since a GPU would otherwise round float32 operands.
- Loops with a state and branches go through `namespace` or `varying`, whose forms pass the checks of `shard_map`.
- Data that a caller's function closes over pass an `optimization_barrier`, or XLA would fold them very slowly.
- Bad values are made harmless first and NaN is put in last, so a failure sends no NaN back through a gradient.
"""
