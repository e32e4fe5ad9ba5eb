"""Dense layers, forward and backward. A layer's numbers are its bias, W, |W| and Wᵀ."""

import numpy as np

from proofs.jit import inlined, inner
from proofs.taylor.lanes import Slots, multiply_add, splat
from proofs.taylor.layout import ADJOINT, CONSTANT, FRESH, HIGH, LOW, RESIDUAL, SIZE, TILE
from proofs.taylor.rounding import INFLATE, TINY, UNIT
from systems.arrays import Floats

Shape = tuple[int, int]  # How many elements, and the stride between them.


@inner
def _multiply(
    y: Slots, y_shape: Shape, x: Slots, x_shape: Shape, tiles: Floats, add: np.bool_
) -> None:
    """One slot of each element of y becomes, or gains, the matrix times that slot of x."""
    (outputs, y_stride), (inputs, x_stride) = y_shape, x_shape
    for first in range(0, outputs, TILE):
        tile = tiles[first * inputs :]
        a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for i in range(inputs):
            value = x[i * x_stride]
            a = multiply_add(tile[TILE * i], value, a)
            b = multiply_add(tile[TILE * i + 1], value, b)
            c = multiply_add(tile[TILE * i + 2], value, c)
            d = multiply_add(tile[TILE * i + 3], value, d)
        target = y + first * y_stride
        target[0] = target[0] + a if add else a
        if first + 1 < outputs:
            target[y_stride] = target[y_stride] + b if add else b
        if first + 2 < outputs:
            target[2 * y_stride] = target[2 * y_stride] + c if add else c
        if first + 3 < outputs:
            target[3 * y_stride] = target[3 * y_stride] + d if add else d


@inlined
def _start(matrix: int, outputs: int, inputs: int) -> int:
    return outputs + matrix * inputs * TILE * ((outputs + TILE - 1) // TILE)


@inner
def affine(y: Slots, y_shape: Shape, x: Slots, x_shape: Shape, terms: int, numbers: Floats) -> None:
    """A dot product of n terms errs by at most about n·UNIT·|W|·|x|."""
    outputs, inputs = y_shape[0], x_shape[0]
    for slot in range(RESIDUAL, CONSTANT + terms):  # RESIDUAL and SIZE go through |W|.
        tiles = numbers[_start(int(slot < CONSTANT), outputs, inputs) :]
        _multiply(y + slot, y_shape, x + slot, x_shape, tiles, np.bool_(False))
    gamma = 2 * (inputs + 2) * UNIT
    for j in range(outputs):
        element = y + j * y_shape[1]
        element[CONSTANT] += numbers[j]
        element[FRESH] = gamma * (element[SIZE] + abs(numbers[j])) + TINY
        element[RESIDUAL] = element[RESIDUAL] * INFLATE + element[FRESH]
        element[LOW], element[HIGH] = -np.inf, np.inf


@inner
def pull_back(y: Slots, y_shape: Shape, x: Slots, x_shape: Shape, numbers: Floats) -> None:
    tiles = numbers[_start(2, y_shape[0], x_shape[0]) :]
    _multiply(x + ADJOINT, x_shape, y + ADJOINT, y_shape, tiles, np.bool_(True))
