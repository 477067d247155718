"""A time limit that kernels can read while they run."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from service_core.kernels.jit import inline
from service_core.kernels.simd import INT, LONG, emitter


class Deadline(NamedTuple):
    """`moment[0]` is when to stop, in seconds of the monotonic clock; another thread may lower it."""

    moment: np.ndarray

    @classmethod
    def after(cls, milliseconds: float | None) -> "Deadline":
        """Return the deadline that far from now; None means no limit."""
        if milliseconds is None:
            return NEVER
        return cls(np.array([time.clock_gettime(time.CLOCK_MONOTONIC) + milliseconds / 1000]))

    def within(self, milliseconds: float | None) -> "Deadline":
        """Return the earlier of this deadline and one that far from now."""
        return min(self, Deadline.after(milliseconds), key=lambda deadline: deadline.moment[0])

    def cancel(self) -> None:
        """Stop the searches that hold this deadline, which must not be NEVER."""
        self.moment[0] = 0.0

    def cancelled(self) -> bool:
        return bool(self.moment[0] == 0)

    def seconds_left(self) -> float:
        return float(self.moment[0]) - time.clock_gettime(time.CLOCK_MONOTONIC)

    def passed(self) -> bool:
        return self.seconds_left() < 0


NEVER = Deadline(np.array([math.inf]))
NEVER.moment.flags.writeable = False


@intrinsic
def _now(_context: Any) -> Any:
    def emit(builder: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.ArrayType(LONG, 2))
        kind = ir.FunctionType(INT, [INT, timespec.type])
        read_clock = cgutils.get_or_insert_function(builder.module, kind, "clock_gettime")
        builder.call(read_clock, [INT(time.CLOCK_MONOTONIC), timespec])
        double = ir.DoubleType()
        seconds, nanoseconds = (
            builder.sitofp(builder.extract_value(builder.load(timespec), part), double) for part in (0, 1)
        )
        return builder.fadd(seconds, builder.fmul(nanoseconds, double(1e-9)))

    return emitter(types.float64, (), emit)


@inline
def passed(moment: np.ndarray) -> bool:
    """Tell, inside a kernel, whether a deadline's moment has come."""
    return moment[0] < math.inf and _now() > moment[0]
