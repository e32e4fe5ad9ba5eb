"""The model of a whole ReLU network with one output, in one step of the tape.

A first pass carries only linear terms through the layers, to find each neuron's range. A second
pass goes back from the output, as CROWN does (Zhang et al., NeurIPS 2018), and writes it as

    y = Σ slopeᵢ·xᵢ + a polynomial in t + δ,  with |δ| <= FRESH,

for the network's inputs x. Both passes leave out the neurons that are off in all lanes. That adds
only zeros, so a box's bound does not depend on its neighbours. docs/soundness.md has the argument.
"""

from typing import NamedTuple

import numpy as np
from numba.core.codegen import get_host_cpu_features
from numpy.typing import NDArray

from proofs.jit import inlined, inner
from proofs.taylor import layout as at
from proofs.taylor import relu_tables as table
from proofs.taylor.arithmetic import chord
from proofs.taylor.lanes import Lanes, Slots, anywhere, multiply_add, splat, where
from proofs.taylor.layers import Shape
from proofs.taylor.layout import linear_term
from proofs.taylor.relu_tables import TILE
from proofs.taylor.rounding import EPS, HUGE, INFLATE, SLIP, TINY, UNIT, greater, lesser
from systems.arrays import Floats

# Slots of a neuron. Ahead of its ReLU, it is z = CENTRE + Σ TERMS[i]·tᵢ + e with |e| <= REST.
SLOPE = 0  # Of the ReLU's chord.
HALF = 1  # relu(z) − SLOPE·z lies in [0, 2·HALF].
SPAN = 2  # Bounds the linear terms.
ADJOINT = 3  # The output's sensitivity to relu(z).
REST = 4
CENTRE = 5
TERMS = 6

# Slots of the fit of a neuron's gap: relu(z) − SLOPE·z = offset + tilt·τ + curve·τ² ± error, where
# τ is z's linear terms over SPAN. Once it is bounded, tilt and curve are those of ADJOINT·gap, in
# the linear terms themselves.
_OFFSET, _TILT, _CURVE, _ERROR, _INVERSE_SPAN = range(5)

# The curvature of the parabola that replaces a kink, as a fraction of the best one for a single
# neuron. A flatter parabola errs more, but its mixed terms add less to the polynomial's bound.
_CURVATURE = 0.6

# How many sums of a matrix product are kept in registers at once. It does not affect the result.
_SUMS = 8 if "+avx512f" in get_host_cpu_features() else 4

Indices = NDArray[np.uint32]
FourSums = tuple[Lanes, Lanes, Lanes, Lanes]


class Pass(NamedTuple):
    """One network, and the scratch memory of the passes through it."""

    numbers: Floats
    dims: int
    stride: int  # Slots from one neuron to the next.
    magnitudes: Slots  # For each layer, a bound on |W|·|inputs| that holds for all its outputs.
    neurons: Slots  # It starts with copies of those neurons of one layer that are on in some lane.
    listed: Indices  # Which of the layer's neurons those are.


def neuron_stride(dims: int) -> int:
    return (TERMS + dims) | 1


_stride = inlined(neuron_stride)


@inlined
def _row(network: Pass, layer: int, column: int) -> int:
    return int(network.numbers[table.HEADER + table.ROW * layer + column])


@inlined
def _inputs_of(network: Pass, layer: int) -> Slots:
    return network.neurons + _row(network, layer, table.FIRST_INPUT) * network.stride


@inlined
def _bias_start(network: Pass, layer: int) -> int:
    return _row(network, layer, table.NUMBERS) + _row(network, layer, table.INPUTS)


@inlined
def _matrix_start(network: Pass, layer: int, which: int) -> int:
    """Of W, |W| or Wᵀ, for `which` = 0, 1 or 2."""
    inputs, outputs = _row(network, layer, table.INPUTS), _row(network, layer, table.OUTPUTS)
    return _bias_start(network, layer) + outputs + which * inputs * (outputs + -outputs % TILE)


@inlined
def _dot_product_error(terms: int) -> float:
    """Twice the usual bound, relative to the sum of the terms' sizes."""
    return 2 * (terms + 2) * UNIT


@inlined
def _accumulate(sums: FourSums, tile: Floats, first: int, value: Lanes) -> FourSums:
    return (
        multiply_add(tile[first], value, sums[0]),
        multiply_add(tile[first + 1], value, sums[1]),
        multiply_add(tile[first + 2], value, sums[2]),
        multiply_add(tile[first + 3], value, sums[3]),
    )


@inner
def _multiply(
    network: Pass, y: Slots, slot: int, matrix: Floats, shape: tuple[int, int], count: int
) -> None:
    """One slot of each neuron of y becomes the matrix times that slot of the listed neurons."""
    outputs, inputs = shape
    stride = network.stride
    for first in range(0, outputs, _SUMS):
        tile = matrix[(first - first % TILE) * inputs + first % TILE :]
        low = high = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for k in range(count):
            value = network.neurons[k * stride + slot]
            column = TILE * np.int64(network.listed[k])
            low = _accumulate(low, tile, column, value)  # type: ignore[arg-type]
            if _SUMS == 8:
                high = _accumulate(high, tile, column + 4, value)  # type: ignore[arg-type]
        for j in range(4):
            y[(first + j) * stride + slot] = low[j]
            if _SUMS == 8:
                y[(first + j + 4) * stride + slot] = high[j]


@inner
def _activate(network: Pass, layer: int) -> tuple[int, Lanes]:
    """Add the bias, fit the chords, and list the neurons that are on, with their ReLUs' models.

    Returns how many those are, and a bound on the size of every neuron of the layer.
    """
    bias = network.numbers[_bias_start(network, layer) :]
    maxima = network.numbers[_row(network, layer + 1, table.NUMBERS) :]
    gamma = _dot_product_error(_row(network, layer, table.INPUTS))
    neurons = _inputs_of(network, layer + 1)
    count = 0
    magnitude = splat(TINY)
    sizes = splat(0.0)
    for j in range(_row(network, layer, table.OUTPUTS)):
        z = neurons + j * network.stride
        centre = z[CENTRE] + bias[j]
        rest = z[REST] * INFLATE + gamma * (network.magnitudes[layer] + abs(bias[j])) + TINY
        span = splat(0.0)
        for i in range(network.dims):
            span += abs(z[TERMS + i])
        span *= INFLATE
        radius = (span + rest) * INFLATE + EPS * abs(centre)
        size = abs(centre) + radius
        sizes += size
        on = centre + radius > 0
        if not anywhere(on):
            z[SLOPE], z[HALF] = 0.0, 0.0
            continue
        slope, half = chord(centre - radius, centre + radius, 0.0)
        z[SLOPE], z[HALF], z[SPAN], z[REST], z[CENTRE] = slope, half, span, rest, centre
        size = slope * size + 2 * half
        magnitude += maxima[j] * size
        copy = network.neurons + count * network.stride
        copy[REST] = where(on, (slope * rest + half) * INFLATE + EPS * size + TINY, 0.0)
        copy[CENTRE] = slope * centre + half
        for i in range(network.dims):
            copy[TERMS + i] = slope * z[TERMS + i]
        network.listed[count] = j
        count += 1
    network.magnitudes[layer + 1] = magnitude
    return count, sizes


@inner
def _find_ranges(network: Pass, x: Slots, x_shape: Shape, quadratic: bool) -> Lanes:
    """The first pass. Returns a bound on the size of every hidden neuron."""
    count, x_stride = x_shape
    maxima = network.numbers[_row(network, 0, table.NUMBERS) :]
    network.magnitudes[0] = TINY
    for j in range(count):
        given, copy = x + j * x_stride, network.neurons + j * network.stride
        copy[REST], copy[CENTRE] = given[at.REST], given[at.CONSTANT]
        for i in range(network.dims):
            copy[TERMS + i] = given[at.CONSTANT + linear_term(i, quadratic)]
        network.magnitudes[0] += maxima[j] * (given[at.SIZE] + given[at.RESIDUAL])
        network.listed[j] = j
    all_sizes = splat(0.0)
    for layer in range(int(network.numbers[table.DEPTH]) - 1):
        shape = _row(network, layer, table.OUTPUTS), _row(network, layer, table.INPUTS)
        for slot in range(REST, TERMS + network.dims):
            matrix = network.numbers[_matrix_start(network, layer, int(slot == REST)) :]
            _multiply(network, _inputs_of(network, layer + 1), slot, matrix, shape, count)
        count, sizes = _activate(network, layer)
        all_sizes += sizes
    return all_sizes


@inlined
def _peak(tilt: Lanes, curve: Lanes, inverse_curve: Lanes) -> Lanes:
    """The maximum of tilt·τ − curve·τ² over |τ| <= 1, for curve >= 0."""
    return where(abs(tilt) >= 2 * curve, abs(tilt) - curve, tilt * (0.25 * tilt * inverse_curve))


@inlined
def _least_gap(z: Slots, offset: Lanes) -> Lanes:
    """The least of relu − SLOPE·(its argument) within REST of CENTRE + offset."""
    middle = z[CENTRE] + offset
    above, below = (1 - z[SLOPE]) * (middle - z[REST]), -z[SLOPE] * (middle + z[REST])
    return greater(greater(above, below), 0.0)


@inlined
def _choose_parabola(z: Slots, fit: Slots) -> None:
    """A parabola for relu(z) − SLOPE·z. Any tilt, and any curve >= 0, would be sound."""
    centre, span = z[CENTRE], z[SPAN]
    inverse = 1 / span
    kink = lesser(abs(centre) * inverse, 1.0)
    fit[_INVERSE_SPAN] = inverse
    fit[_CURVE] = 0.5 * _CURVATURE * span * (1 - kink * kink)
    fit[_TILT] = 0.5 * (greater(centre + span, 0.0) - greater(centre - span, 0.0)) - z[SLOPE] * span


@inlined
def _bound_parabola(z: Slots, fit: Slots) -> None:
    """Find the parabola's offset and error, and take the chord in the lanes where it errs less."""
    centre, span, rest = z[CENTRE], z[SPAN], z[REST]
    tilt, curve, inverse = fit[_TILT], fit[_CURVE], fit[_INVERSE_SPAN]
    rising, falling = 1 - z[SLOPE], -z[SLOPE]
    most = greater(
        rising * (centre + rest) + _peak(rising * span - tilt, curve, 1 / curve),
        falling * (centre - rest) + _peak(falling * span - tilt, curve, 1 / curve),
    )
    # Less the parabola, the least gap is concave between its corners, so it is least at one.
    least = lesser(_least_gap(z, span) - tilt, _least_gap(z, -span) + tilt) - curve
    for corner in (rest - centre, -rest - centre):
        place = lesser(greater(corner * inverse, -1.0), 1.0)
        least = lesser(least, _least_gap(z, place * span) - (tilt + curve * place) * place)
    error = 0.5 * (most - least) + 8 * SLIP * (abs(centre) + span + rest)
    better = (span > TINY) & (error < z[HALF])
    fit[_OFFSET] = where(better, 0.5 * (most + least), z[HALF])
    fit[_ERROR] = where(better, error, z[HALF])
    fit[_TILT] = where(better, z[ADJOINT] * tilt * inverse, 0.0)
    fit[_CURVE] = where(better, z[ADJOINT] * curve * inverse * inverse, 0.0)


@inlined
def _add_parabola(y: Slots, z: Slots, dims: int, tilt: Lanes, curve: Lanes) -> Lanes:
    """Add tilt·l + curve·l² to y, for z's linear terms l, but for a constant, which is returned."""
    first = at.CONSTANT + 1
    constant = splat(0.0)
    for i in range(dims):
        linear = z[TERMS + i]
        y[first] += tilt * linear
        scaled = 2 * curve * linear
        for j in range(i):
            y[first + 1 + j] = multiply_add(scaled, z[TERMS + j], y[first + 1 + j])
        square = 0.25 * scaled * linear  # t² = ½ + ½(2t² − 1)
        y[first + 1 + i] += square
        constant += square
        first += i + 2
    return constant


@inner
def _add_gaps(network: Pass, layer: int, y: Slots, quadratic: bool, shares: Slots) -> Lanes:
    """Add Σ ADJOINT·(relu(z) − SLOPE·z) over a layer's neurons to y, but for a constant, which
    is returned. Short loops let the processor overlap one neuron's work with the next one's.
    """
    neurons, stride = _inputs_of(network, layer + 1), network.stride
    count = 0
    for j in range(_row(network, layer, table.OUTPUTS)):
        network.listed[count] = j
        count += anywhere(neurons[j * stride + HALF] > 0)
    for k in range(count if quadratic else 0):
        _choose_parabola(neurons + int(network.listed[k]) * stride, network.neurons + k * stride)
    for k in range(count if quadratic else 0):
        _bound_parabola(neurons + int(network.listed[k]) * stride, network.neurons + k * stride)
    constant, fresh = splat(0.0), splat(0.0)
    for k in range(count):
        z, fit = neurons + int(network.listed[k]) * stride, network.neurons + k * stride
        offset = error = z[HALF]
        if quadratic:
            offset, error = fit[_OFFSET], fit[_ERROR]
            constant += _add_parabola(y, z, network.dims, fit[_TILT], fit[_CURVE])
        constant += z[ADJOINT] * offset
        fresh += abs(z[ADJOINT]) * (error + 2 * SLIP * z[HALF])
        rate = abs(z[ADJOINT]) * z[HALF] / (z[SPAN] + z[REST])
        for i in range(network.dims):
            shares[i] += rate * abs(z[TERMS + i])
    y[at.FRESH] += fresh
    return constant


@inner
def _find_slopes(network: Pass, y: Slots, quadratic: bool, shares: Slots) -> None:
    """The second pass. It leaves the inputs' slopes in their adjoints, and all else in y."""
    last = int(network.numbers[table.DEPTH]) - 1
    for layer in range(last, -1, -1):
        inputs, outputs = _row(network, layer, table.INPUTS), _row(network, layer, table.OUTPUTS)
        bias = network.numbers[_bias_start(network, layer) :]
        gaps = _add_gaps(network, layer, y, quadratic, shares) if layer < last else splat(0.0)
        neurons = _inputs_of(network, min(layer + 1, last))
        count = 0
        biases, sizes = splat(0.0), splat(0.0)
        for j in range(outputs):
            z = neurons + j * network.stride
            # The output's sensitivity to this neuron ahead of its ReLU.
            sensitivity = z[ADJOINT] * z[SLOPE] if layer < last else splat(1.0)
            biases += sensitivity * bias[j]
            sizes += abs(sensitivity) * (network.magnitudes[layer] + abs(bias[j]))
            network.neurons[count * network.stride + ADJOINT] = sensitivity
            network.listed[count] = j
            count += anywhere(sensitivity != 0)
        y[at.CONSTANT] += biases + gaps
        y[at.FRESH] += _dot_product_error(outputs + 2) * sizes + EPS * abs(y[at.CONSTANT])
        matrix = network.numbers[_matrix_start(network, layer, 2) :]
        _multiply(network, _inputs_of(network, layer), ADJOINT, matrix, (inputs, outputs), count)


@inner
def model(
    y: Slots,
    dims: int,
    quadratic: bool,
    x: Slots,
    x_shape: Shape,
    numbers: Floats,
    scratch: Slots,
    listed: Indices,
) -> None:
    """After y's terms come each variable's share of its fresh error, and each input's slope."""
    depth = int(numbers[table.DEPTH])
    network = Pass(numbers, dims, _stride(dims), scratch, scratch + depth, listed)
    end = at.CONSTANT + linear_term(dims, quadratic)
    for slot in range(end + dims):
        y[slot] = 0.0
    largest = _find_ranges(network, x, x_shape, quadratic)
    _find_slopes(network, y, quadratic, y + end)
    inputs, x_stride = x_shape
    sizes = abs(y[at.CONSTANT])
    for j in range(inputs):
        given = x + j * x_stride
        slope = _inputs_of(network, 0)[j * network.stride + ADJOINT]
        y[end + dims + j] = slope
        for term in range(at.CONSTANT, end):
            y[term] += slope * given[term]
        y[at.RESIDUAL] += abs(slope) * given[at.RESIDUAL]
        sizes += abs(slope) * given[at.SIZE]
    fresh = (y[at.FRESH] + _dot_product_error(inputs) * sizes) * INFLATE + TINY
    y[at.FRESH] = where(largest <= HUGE, fresh, np.nan)
    y[at.RESIDUAL] += y[at.FRESH]
    y[at.LOW], y[at.HIGH] = -np.inf, np.inf


@inner
def pull_back(y: Slots, dims: int, terms: int, x: Slots, x_shape: Shape, shares: Slots) -> None:
    """The network's step of the backward pass."""
    used = y[at.ADJOINT] != 0
    own_shares = y + (at.CONSTANT + terms)
    for i in range(dims):
        shares[i] += where(used, abs(y[at.ADJOINT]) * own_shares[i], 0.0)
    for j in range(x_shape[0]):
        x[j * x_shape[1] + at.ADJOINT] += where(used, y[at.ADJOINT] * own_shares[dims + j], 0.0)
