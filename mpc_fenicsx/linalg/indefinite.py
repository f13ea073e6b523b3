"""Dense Hessians that may be indefinite, with a diagonal of about one, beside rows that bind."""

import numpy as np
from scipy import linalg

from mpc_fenicsx.parallel import Array

FLAT = 1e-8  # A smaller curvature is round-off, and has no sign.
DEPENDENT = 1e-8  # A row that adds less than this to the others binds nothing more.


def _split(rows: Array) -> tuple[Array, Array]:
    """Orthonormal columns: those along which the rows stay, and the others."""
    if not len(rows):
        return np.eye(rows.shape[1]), rows.T
    basis, triangle, _ = linalg.qr(rows.T, pivoting=True, check_finite=False)
    rank = int(np.sum(np.abs(np.diag(triangle)) > DEPENDENT))
    return basis[:, rank:], basis[:, :rank]


def _mirrored(hessian: Array) -> tuple[Array, Array]:
    """What turns each negative curvature into its opposite, and the inverse root of the sum."""
    values, vectors = np.linalg.eigh(hessian)
    positive = np.maximum(np.abs(values), FLAT)
    return (vectors * (positive - values)) @ vectors.T, vectors / np.sqrt(positive)


def convexifying(hessian: Array, rows: Array) -> Array:
    """What makes the Hessian positive definite.

    It leaves alone a curvature that is positive along the rows, so Newton's method keeps its speed
    at a minimum that only the limits make one.
    """
    along, across = _split(rows)
    first, root = _mirrored(along.T @ hessian @ along)
    coupling = root.T @ (along.T @ hessian @ across)
    second = _mirrored(across.T @ hessian @ across - coupling.T @ coupling)[0]
    return along @ first @ along.T + across @ second @ across.T


def negative_part(hessian: Array, rows: Array, wish: Array) -> Array | None:
    """What a vector holds of the directions along the rows whose curvature is negative."""
    along = _split(rows)[0]
    values, vectors = np.linalg.eigh(along.T @ hessian @ along)
    negative = along @ vectors[:, values < -FLAT]
    return negative @ (wish @ negative) if negative.size else None
