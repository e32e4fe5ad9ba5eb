"""A record of arrays that kernels pass to one another as one pointer.

Numba passes a tuple of arrays word by word, and takes minutes to compile calls with dozens of
them. A bundle keeps each array's address and shape in a table, which a kernel reads on demand.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

# In a kernel, a bare literal as an argument would have the callee compiled once more, for it.
int64 = cast(Callable[[int], int], np.int64)

_WORDS = 5  # For each field: its address, and up to four sizes.


@dataclass(frozen=True, eq=False)
class Bundle:
    """Subclass this as a frozen dataclass whose fields are contiguous arrays or other bundles."""

    def __post_init__(self) -> None:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        table = np.zeros((len(parts), _WORDS), dtype=np.int64)
        for row, part in zip(table, parts.values(), strict=True):
            if isinstance(part, Bundle):
                row[0] = vars(part)["address"]
            else:
                assert part.flags.c_contiguous
                row[: 1 + part.ndim] = part.ctypes.data, *part.shape
        kind = _BundleType(tuple((name, typeof(part)) for name, part in parts.items()))
        vars(self).update(table=table, address=table.ctypes.data, _numba_type_=kind)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must have a table of its own addresses."""
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


class _BundleType(types.Type):  # type: ignore[misc]
    def __init__(self, members: tuple[tuple[str, Any], ...]) -> None:
        self.members = members
        super().__init__(f"Bundle({', '.join(f'{name}: {kind}' for name, kind in members)})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"Bundle_{self.members[0][0]}_{len(self.members)}", ()


class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:
        return dict(kind.members).get(name)


def _model(manager: Any, kind: _BundleType) -> Any:
    return models.PrimitiveModel(manager, kind, cgutils.intp_t.as_pointer())


def _unbox(kind: _BundleType, bundle: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(bundle, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(number), cgutils.intp_t.as_pointer())
    c.pyapi.decref(number)
    return NativeValue(pointer)


def _read(context: Any, builder: Any, kind: _BundleType, table: Any, name: str) -> Any:
    index = [each for each, _ in kind.members].index(name)
    member = kind.members[index][1]

    def word(column: int) -> Any:
        value = builder.load(cgutils.gep_inbounds(builder, table, _WORDS * index + column))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(member, _BundleType):
        return builder.inttoptr(word(0), table.type)
    array = context.make_array(member)(context, builder)
    shape = [word(1 + axis) for axis in range(member.ndim)]
    strides = [cgutils.intp_t(member.dtype.bitwidth // 8)]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(size, strides[0]))
    data = builder.inttoptr(word(0), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


infer_getattr(_Attributes)
register_model(_BundleType)(_model)
unbox(_BundleType)(_unbox)
lower_getattr_generic(_BundleType)(_read)
