"""Arithmetic on 32 lanes at once, written in plain LLVM vector types so that it runs on any processor.

Nothing here checks bounds: an offset must leave room for all 32 lanes.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 32

BYTE, SHORT, INT, LONG = (ir.IntType(bits) for bits in (8, 16, 32, 64))
FLOATS = ir.VectorType(ir.FloatType(), LANES)


class LanesType(types.Type):
    """32 float32 values that live in registers."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, FLOATS)


lanes = LanesType()


def emitter(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Return what numba wants from an intrinsic. `emit` gets the builder, and arrays as data pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        plain = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        value = emit(builder, *plain)
        return context.get_dummy_value() if result is types.void else value

    return result(*arguments), generate


def read(builder: Any, data: Any, offset: Any, kind: Any) -> Any:
    """Emit an unaligned load of `kind` from element `offset` of an array."""
    return builder.load(builder.bitcast(builder.gep(data, [offset]), kind.as_pointer()), align=1, typ=kind)


def pick(builder: Any, vector: Any, positions: Any) -> Any:
    """Emit a vector made of the given positions of another."""
    positions = list(positions)
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(INT, len(positions)), positions))


def _splat(builder: Any, value: Any, count: int = LANES) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, INT(0))
    return pick(builder, single, [0] * count)


@intrinsic
def zeros(_context: Any) -> Any:
    """Return lanes of 0."""
    return emitter(lanes, (), lambda builder: ir.Constant(FLOATS, None))


@intrinsic
def load(_context: Any, array: Any, offset: Any) -> Any:
    """Return array[offset:offset + 32] of a float32 array."""
    return emitter(lanes, (array, types.int64), lambda builder, data, at: read(builder, data, at, FLOATS))


@intrinsic
def store(_context: Any, array: Any, offset: Any, values: Any) -> Any:
    """Set array[offset:offset + 32] of a float32 array."""

    def emit(builder: Any, data: Any, at: Any, vector: Any) -> None:
        builder.store(vector, builder.bitcast(builder.gep(data, [at]), FLOATS.as_pointer()), align=1)

    return emitter(types.void, (array, types.int64, lanes), emit)


@intrinsic
def add_scaled(_context: Any, total: Any, values: Any, factor: Any) -> Any:
    """Return total + values * factor."""

    def emit(builder: Any, total: Any, values: Any, factor: Any) -> Any:
        product = builder.fmul(values, _splat(builder, factor), flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return emitter(lanes, (lanes, lanes, types.float32), emit)


@intrinsic
def at_least(_context: Any, values: Any, floor: Any) -> Any:
    """Return a bit mask of the lanes that reach `floor`."""

    def emit(builder: Any, values: Any, floor: Any) -> Any:
        return builder.zext(
            builder.bitcast(builder.fcmp_ordered(">=", values, _splat(builder, floor)), INT), LONG
        )

    return emitter(types.int64, (lanes, types.float32), emit)


@intrinsic
def code_dots(_context: Any, codes: Any, offset: Any, query: Any, first: Any, stop: Any) -> Any:
    """Return the dot products of 32 int8 vectors with a query, over its dimension pairs [first, stop).

    From `offset`, `codes` holds 64 bytes per pair of dimensions: two for each lane. `query` has one 32-bit
    element per pair, holding two int16. The sums are exact as long as they fit an int32.
    """
    width = 8  # Lanes per register: x86 turns the pattern below into one multiply-add for each.
    sums = ir.VectorType(INT, width)
    wide = ir.VectorType(INT, 2 * width)

    def emit(builder: Any, codes: Any, offset: Any, query: Any, first: Any, stop: Any) -> Any:
        totals = [cgutils.alloca_once_value(builder, ir.Constant(sums, None)) for _ in range(LANES // width)]
        with cgutils.for_range(builder, stop, start=first) as loop:
            pair = _splat(builder, read(builder, query, loop.index, INT), width)
            factors = builder.sext(builder.bitcast(pair, ir.VectorType(SHORT, 2 * width)), wide)
            base = builder.add(offset, builder.mul(loop.index, LONG(2 * LANES)))
            for part, total in enumerate(totals):
                at = builder.add(base, LONG(2 * width * part))
                values = builder.sext(read(builder, codes, at, ir.VectorType(BYTE, 2 * width)), wide)
                products = builder.mul(values, factors)
                even, odd = (pick(builder, products, range(start, 2 * width, 2)) for start in (0, 1))
                builder.store(builder.add(builder.load(total), builder.add(even, odd)), total)
        parts = [builder.load(total) for total in totals]
        while len(parts) > 1:
            count = 2 * parts[0].type.count
            both = ir.Constant(ir.VectorType(INT, count), list(range(count)))
            parts = [builder.shuffle_vector(a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return builder.sitofp(parts[0], FLOATS)

    return emitter(lanes, (codes, types.int64, query, types.int64, types.int64), emit)


@intrinsic
def store_pair(_context: Any, query: Any, pair: Any, first: Any, second: Any) -> Any:
    """Write two int16 into element `pair` of a 32-bit array, as `code_dots` reads them."""

    def emit(builder: Any, data: Any, at: Any, first: Any, second: Any) -> None:
        shorts = builder.bitcast(builder.gep(data, [at]), SHORT.as_pointer())
        builder.store(first, shorts)
        builder.store(second, builder.gep(shorts, [INT(1)], source_etype=SHORT))

    return emitter(types.void, (query, types.int64, types.int16, types.int16), emit)


@intrinsic
def lowest_bit(_context: Any, mask: Any) -> Any:
    """Return the position of the lowest set bit of a mask that is not 0."""
    return emitter(types.int64, (types.int64,), lambda builder, mask: builder.cttz(mask, cgutils.true_bit))


@intrinsic
def bit_length(_context: Any, value: Any) -> Any:
    """Return the number of bits that a non-negative integer needs."""

    def emit(builder: Any, value: Any) -> Any:
        return builder.sub(LONG(64), builder.ctlz(value, cgutils.false_bit))

    return emitter(types.int64, (types.int64,), emit)


@intrinsic
def prefetch(_context: Any, array: Any, offset: Any) -> Any:
    """Start fetching the cache line of a flat offset into an array. Any offset is safe."""

    def emit(builder: Any, data: Any, at: Any) -> None:
        address = builder.bitcast(builder.gep(data, [at]), BYTE.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, INT, INT, INT])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, INT(0), INT(3), INT(1)])

    return emitter(types.void, (array, types.int64), emit)
