"""The model written out with dense matrices, sharing no code with the library."""

import itertools

import cvxpy as cp
import numpy as np

import deepadmm as da


def convolution_matrix(filters, stride, size):
    """Column (m, p) is filter m with its tap (k - 1) // 2 at position stride * p."""
    count, channels, *kernel = filters.shape
    code_size = [n // s for n, s in zip(size, stride, strict=True)]
    matrix = np.zeros((channels, *size, count, *code_size), dtype=filters.dtype)
    for position in itertools.product(*map(range, code_size)):
        for tap in itertools.product(*map(range, kernel)):
            axes = zip(position, tap, stride, kernel, size, strict=True)
            at = [(s * p + j - (k - 1) // 2) % n for p, j, s, k, n in axes]
            matrix[(slice(None), *at, slice(None), *position)] += filters[(..., *tap)].T
    return matrix.reshape(channels * int(np.prod(size)), -1), (count, *code_size)


def dense_layers(dictionaries, signal_shape):
    """For each layer: its matrix, and the norm of the atom behind each column."""
    layers, shape = [], tuple(signal_shape)
    for dictionary in dictionaries:
        values = dictionary.to_tensor().detach().numpy()
        if isinstance(dictionary, da.ConvDictionary):
            matrix, shape = convolution_matrix(values, dictionary.stride, shape[1:])
            norms = np.linalg.norm(values.reshape(len(values), -1), axis=1)
        else:
            matrix, shape, norms = values, values.shape[1:], np.linalg.norm(values, axis=0)
        layers.append((matrix, np.repeat(norms, matrix.shape[1] // len(norms))))
    return layers


def shrink(v, b, kind):
    if kind == "relu":
        return np.maximum(v - b, 0)
    return np.sign(v) * np.maximum(np.abs(v) - b, 0)


def iterates(layers, s, *, b, mu, rho, alphas, kind="soft", W=None, scaling=True, start="zero"):
    """Yield (z_0, [z_1, ...]) after each iteration, for one sample."""
    D = [matrix for matrix, _ in layers]
    R = [1 / np.where(n > 0, n, 1) if scaling else np.ones_like(n) for _, n in layers]
    L, mu = len(D), [*mu, 0.0]
    z0, u0 = (s, None) if W is None else (W.conj().T @ s, np.zeros_like(s))
    z = [np.zeros(d.shape[1], s.dtype) for d in D]
    u = [np.zeros(d.shape[1], s.dtype) for d in D]
    for k in range(L if start == "forward" else 0):
        z[k] = R[k] ** 2 * shrink(D[k].conj().T @ [z0, *z][k], b[k] / mu[k], kind) / 2
    for alpha in alphas:
        x = []
        for k, below in enumerate([z0, *z[:-1]]):
            unit = D[k] * R[k]
            system = rho * np.eye(len(R[k])) + unit.conj().T @ unit
            right = unit.conj().T @ below + rho * (z[k] / R[k] + u[k])
            x.append(R[k] * np.linalg.solve(system, right))
        h = [(alpha * x[k] + (1 - alpha) * z[k]) / R[k] for k in range(L)]
        for k in range(L):
            above = mu[k + 1] * D[k + 1] @ x[k + 1] if k + 1 < L else 0
            pull = above + rho * mu[k] * (h[k] - u[k]) / R[k]
            z[k] = shrink(pull, b[k], kind) / (mu[k + 1] + rho * mu[k] / R[k] ** 2)
            u[k] = u[k] + z[k] / R[k] - h[k]
        if W is not None:
            h0 = (alpha - 1) * (W @ z0 - s)
            system = mu[0] * np.eye(len(z0)) + rho * W.conj().T @ W
            z0 = np.linalg.solve(system, mu[0] * D[0] @ x[0] + rho * W.conj().T @ (s - h0 - u0))
            u0 = u0 + h0 + W @ z0 - s
        yield z0, list(z)


def optimum(layers, s, *, b, mu, kind="soft", W=None, weight=None, half_width=None):
    """CVXPY's minimum for one sample. With ``half_width``, W z_0 only has to be that close to s."""
    is_complex = np.iscomplexobj(layers[0][0])
    z0 = s if W is None else cp.Variable(W.shape[1], complex=is_complex)
    cost, constraints, below = 0, [], z0
    for (matrix, _), threshold, layer_weight in zip(layers, b, mu, strict=True):
        code = cp.Variable(matrix.shape[1], complex=is_complex)
        cost += layer_weight / 2 * cp.sum_squares(below - matrix @ code)
        cost += cp.sum(cp.multiply(threshold, cp.abs(code)))
        constraints += [code >= 0] if kind == "relu" else []
        below = code
    if weight is not None:
        cost += weight / 2 * cp.sum_squares(W @ z0 - s)
    elif half_width is not None:
        constraints.append(cp.abs(W @ z0 - s) <= half_width)
    elif W is not None:
        constraints.append(W @ z0 == s)
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
