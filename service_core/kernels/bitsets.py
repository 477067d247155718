"""Sets of 256 bits, one AVX2 register, in plain LLVM vector types. Nothing here checks bounds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from service_core.kernels.simd import LONG, emitter, read

WORDS = 4
BITS = 64 * WORDS
_LINE = ir.VectorType(LONG, WORDS)


class BitsetType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Bitset")


@register_model(BitsetType)
class _BitsetModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LINE)


bitset = BitsetType()


@intrinsic
def empty(_context: Any) -> Any:
    return emitter(bitset, (), lambda builder: ir.Constant(_LINE, None))


@intrinsic
def load(_context: Any, words: Any, line: Any) -> Any:
    """Return set number `line` of an int64 array."""

    def emit(builder: Any, data: Any, line: Any) -> Any:
        return read(builder, data, builder.mul(line, LONG(WORDS)), _LINE)

    return emitter(bitset, (words, types.int64), emit)


@intrinsic
def store(_context: Any, words: Any, line: Any, bits: Any) -> Any:
    def emit(builder: Any, data: Any, line: Any, bits: Any) -> None:
        address = builder.gep(data, [builder.mul(line, LONG(WORDS))])
        builder.store(bits, builder.bitcast(address, _LINE.as_pointer()), align=1)

    return emitter(types.void, (words, types.int64, bitset), emit)


@intrinsic
def add(_context: Any, one: Any, two: Any, three: Any) -> Any:
    """Add three sets bit by bit, and return the sums' low and high bits."""

    def emit(builder: Any, one: Any, two: Any, three: Any) -> Any:
        odd = builder.xor(one, two)
        low, high = builder.xor(odd, three), builder.or_(builder.and_(one, two), builder.and_(odd, three))
        both = ir.Constant(ir.ArrayType(_LINE, 2), ir.Undefined)
        return builder.insert_value(builder.insert_value(both, low, 0), high, 1)

    return emitter(types.UniTuple(bitset, 2), (bitset,) * 3, emit)


@intrinsic
def has_any(_context: Any, bits: Any) -> Any:
    def emit(builder: Any, bits: Any) -> Any:
        whole = builder.bitcast(bits, ir.IntType(BITS))
        return builder.icmp_unsigned("!=", whole, whole.type(0))

    return emitter(types.boolean, (bitset,), emit)
