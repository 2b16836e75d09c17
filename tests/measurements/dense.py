"""A linear map as a matrix, and least squares with it, in NumPy alone."""

import numpy as np


def matrix_of(linear, shape):
    """For a map of whole batches, so that samples may differ and must not mix."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([np.asarray(linear(unit)).ravel() for unit in basis], 1)


def minimiser(W, fit, data, mu, weight):
    """Of ``μ/2 ‖z − fit‖² + weight/2 ‖Wz − data‖²``, with a weight for each sample."""
    weights = np.repeat(np.broadcast_to(weight, len(fit)), data[0].numel()).astype(float)
    gains, s = np.sqrt(weights / float(mu)), data.flatten().numpy()
    rows, right = gains[:, None] * W, gains * (s - W @ fit.flatten().numpy())
    if not fit.is_complex():
        rows, right = np.vstack([rows.real, rows.imag]), np.concatenate([right.real, right.imag])
    rows, right = np.vstack([rows, np.eye(fit.numel())]), np.pad(right, (0, fit.numel()))
    return fit.numpy() + np.linalg.lstsq(rows, right)[0].reshape(fit.shape)
