"""A machine as one array, since each array that Python hands to a kernel takes time to unpack."""

from typing import Any

import numpy as np
from numba import from_dtype, typeof, types
from numba.core import cgutils
from numba.extending import intrinsic

from certify.runtime.kernel.machine import AXIS, HEAD, Machine
from systems.arrays import Ints

_VECTOR = types.float64[::1]
_MATRIX = types.float64[:, ::1]
_RECORDS = [from_dtype(dtype)[::1] for dtype in (AXIS, HEAD)]
_PARTS = (types.int64[:, ::1], _VECTOR, _VECTOR, types.int64[::1], *[_MATRIX] * 3, *_RECORDS)


class _Owner(np.ndarray):
    machine: Machine


def handle_of(machine: Machine) -> Ints:
    """The address, rows and columns of each of the machine's arrays, which it keeps alive."""
    assert tuple(map(typeof, machine)) == _PARTS
    owner = _Owner((len(machine), 3), np.int64)
    owner[:] = [(part.ctypes.data, len(part), part.shape[-1]) for part in machine]
    owner.machine = machine
    return owner.view(np.ndarray)


def _emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, args[0]).data
    parts = []
    for row, kind in enumerate(_PARTS):
        places = (cgutils.gep_inbounds(builder, table, 3 * row + column) for column in range(3))
        address, rows, columns = map(builder.load, places)
        size = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array,
            data=builder.inttoptr(address, array.data.type),
            shape=[rows, columns][: kind.ndim],
            strides=[builder.mul(columns, size), size][-kind.ndim :],
            itemsize=size,
            meminfo=None,
        )
        parts.append(array._getvalue())
    return context.make_tuple(builder, signature.return_type, parts)


def _machine_at(typing: Any, handle: Any) -> Any:
    return types.NamedTuple(_PARTS, Machine)(handle), _emit


machine_at = intrinsic(_machine_at)
