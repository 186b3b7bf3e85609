"""A mend for CVXPY, without which a large Parameter and a cone cannot share a model.

To order the rows of its cones, CVXPY multiplies by a sparse matrix that has a column for each
variable and parameter together, and SciPy allocates for every column: 121 GB for an entropic
300 × 300 model with a Parameter for its cost. The same product over the occupied columns is small.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse


@cache
def mend_wide_products() -> None:
    """Does nothing on a CVXPY that is built differently. No result changes."""
    from cvxpy.reductions.solvers.conic_solvers import conic_solver

    if not all(hasattr(conic_solver, name) for name in ("as_linear_operator", "LinearOperator")):
        return
    original = conic_solver.as_linear_operator

    def as_linear_operator(left: Any) -> Any:
        if not scipy.sparse.issparse(left):
            return original(left)
        return conic_solver.LinearOperator(lambda right: _product(left, right), left.shape)

    conic_solver.as_linear_operator = as_linear_operator


def _product(left: Any, right: Any) -> Any:
    right = right.tocsr()
    occupied, places = np.unique(right.indices, return_inverse=True)
    narrow = scipy.sparse.csr_array(
        (right.data, places, right.indptr), (right.shape[0], len(occupied))
    )
    product = (left @ narrow).tocsr()
    entries = product.data, occupied[product.indices], product.indptr
    return type(right)(entries, (left.shape[0], right.shape[1]))
