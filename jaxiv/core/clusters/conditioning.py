"""Telling a collinear column from one that is just nearly so, or rounded.

Cross-products square the condition number. Taking them again of nearly orthogonal columns undoes that: this is the
Cholesky QR algorithm, repeated.
"""

import numpy as np

from jaxiv.core.clusters.layout import Layout
from jaxiv.core.numerics.algebra import batched, orthogonalize
from jaxiv.core.numerics.namespace import Array, Bool, Float, namespace

MOST_REBASINGS = 3  # each wins back about eleven digits, and float64 data have sixteen

_LAST_BITS = 0x3F  # of a float32; rounding would seldom leave them all zero in one value, let alone in a column


def reorthogonalize(
    gram: Float[Array, "*batch columns columns"], rounding_ss: Float[Array, " columns"], layout: Layout
) -> tuple[Float[Array, "*batch columns columns"], Bool[Array, "*batch"]]:
    """Return the basis that makes covariates mutually orthogonal, and instruments too; and whether it is needed."""
    x = layout.mask(layout.x)
    z = layout.mask(layout.z)
    same_role = batched(np.outer(x, x) | np.outer(z, z), gram.ndim)
    block_diagonal = namespace(gram).where(same_role, gram, 0)
    factor = orthogonalize(block_diagonal, rounding_ss, order=range(layout.z.start, layout.columns), use=x | z)
    return factor.remainders, factor.ill_conditioned.any(axis=-1)


def inexact_in_float32(values: Array) -> Array:
    """Mark the float32 values that look rounded. Years and quarters, which Stata stores so by default, are exact."""
    is_fraction = values != namespace(values).rint(values)
    uses_last_bits = values.view(np.uint32) & _LAST_BITS != 0
    return is_fraction & uses_last_bits
