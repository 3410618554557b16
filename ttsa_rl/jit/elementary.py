"""exp and log in plain arithmetic, good to about 2 units in the last place.

The C library's versions are calls, which would stop the compiler from working on several
replicas at once.
"""

import math

import numpy as np

from ttsa_rl.jit.native import fused
from ttsa_rl.jit.parts import inline

# ln 2 in two parts. The first ends in zeros, so that its small multiples are exact.
_LN2_HEAD = math.floor(math.log(2) * 2**32) / 2**32
_LN2_TAIL = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TAYLOR = tuple(1 / math.factorial(k) for k in range(14))


@inline
def exp_of_negative(x: float) -> float:
    """exp(x) for x ≤ 0. Below -100 it is 0, which keeps slow subnormal numbers away."""
    bounded = x if x > -100.0 else -100.0
    shifted = fused(bounded, 1 / math.log(2), _ROUNDER)
    k = shifted - _ROUNDER
    r = fused(k, -_LN2_TAIL, fused(k, -_LN2_HEAD, bounded))
    # Even and odd powers apart, so that the two chains of operations overlap.
    square, even, odd = r * r, _TAYLOR[12], _TAYLOR[13]
    for i in range(5, 0, -1):
        even, odd = fused(even, square, _TAYLOR[2 * i]), fused(odd, square, _TAYLOR[2 * i + 1])
    mantissa = 1 + fused(fused(odd, r, even), square, r)
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return mantissa * power if x > -100.0 else 0.0  # type: ignore[return-value]


@inline
def log_of_positive(x: float) -> float:
    """log(x) = k ln 2 + 2 artanh((m - 1)/(m + 1)), where x = 2^k m and m is near 1."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    square, series = s * s, 2 / 19
    for i in range(8, -1, -1):
        series = fused(series, square, 2 / (2 * i + 1))
    return fused(np.int32(k), math.log(2), s * series)  # type: ignore[arg-type]
