"""The functions of `activation`, as loops that Numba turns into vector instructions."""

import numba
import numpy as np

_compile = numba.njit(nogil=True, fastmath={"contract"}, error_model="numpy")


@_compile
def add_activation(Z: np.ndarray, bias: np.ndarray, H: np.ndarray) -> None:
    half, two = Z.dtype.type(0.5), Z.dtype.type(2)
    for i in range(Z.shape[0]):
        for j in range(Z.shape[1]):
            z = Z[i, j] + bias[j]
            H[i, j] += z * (half + half * z / np.sqrt(z * z + two))


@_compile
def activate(Z: np.ndarray, bias: np.ndarray, below: np.ndarray, H: np.ndarray) -> None:
    half, one, two = Z.dtype.type(0.5), Z.dtype.type(1), Z.dtype.type(2)
    for i in range(Z.shape[0]):
        for j in range(Z.shape[1]):
            Z[i, j] += bias[j]
    slopes, inputs, outputs = Z.reshape(-1), below.reshape(-1), H.reshape(-1)
    for i in range(len(slopes)):  # one long loop, since a row is only a few vectors
        z = slopes[i]
        root = one / np.sqrt(z * z + two)
        gate = half + half * z * root
        outputs[i] = inputs[i] + z * gate
        slopes[i] = gate + z * root * root * root
