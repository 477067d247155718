"""Hands a kernel many arrays as one: unpacking a Python object for each takes longer than a short search."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from service_core.kernels.jit import numba_type


def pinning(kind: type) -> tuple[Any, Any, int]:
    """Return intrinsics that write a NamedTuple to a record and read it back, and the record's size in bytes.

    The record holds bare addresses, so whoever keeps it must keep the arrays too.
    """
    native = numba_type(kind)

    def place(context: Any, builder: Any, signature: Any, record: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, record).data
        return builder.bitcast(data, context.get_data_type(native).as_pointer())

    @intrinsic
    def pin(_context: Any, record: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.pack_value(builder, native, values[1], place(context, builder, signature, values[0]))
            return context.get_dummy_value()

        return types.void(record, native), generate

    @intrinsic
    def pinned(_context: Any, record: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return context.unpack_value(builder, native, place(context, builder, signature, values[0]))

        return native(record), generate

    return pin, pinned, _words(native) * 8


def _words(kind: Any) -> int:
    """numba keeps five words of an array, then its shape and strides."""
    if isinstance(kind, types.BaseTuple):
        return sum(map(_words, kind.types))
    return 5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1
