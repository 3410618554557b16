"""exp and log in plain arithmetic, good to about 2 units in the last place.

The C library's versions are calls, which would stop the compiler from working on several
replicas at once. These also give the same bits on every machine.
"""

import math

import numpy as np

from ttsa_rl.core.jit.parts import inline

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
    shifted = bounded * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = bounded - k * _LN2_HEAD - k * _LN2_TAIL
    r2, c = r * r, _TAYLOR
    r4 = r2 * r2
    low = (c[2] + c[3] * r) + (c[4] + c[5] * r) * r2
    middle = (c[6] + c[7] * r) + (c[8] + c[9] * r) * r2
    high = (c[10] + c[11] * r) + (c[12] + c[13] * r) * r2
    mantissa = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
    power = np.int64(((np.float64(shifted).view(np.int64) + 1023) & 2047) << 52).view(np.float64)
    return mantissa * power if x > -100.0 else 0.0  # type: ignore[return-value]


@inline
def log_of_positive(x: float) -> float:
    """log(x) = k ln 2 + 2 artanh((m - 1)/(m + 1)), where x = 2^k m and m is near 1."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    t = s * s
    t2 = t * t
    low = (1 / 3 + t * (1 / 5)) + (1 / 7 + t * (1 / 9)) * t2
    high = (1 / 11 + t * (1 / 13)) + (1 / 15 + t * (1 / 17)) * t2
    series = low + t2 * t2 * (high + t2 * t2 * (1 / 19))
    return np.int32(k) * math.log(2) + 2 * (s + s * t * series)  # type: ignore[return-value]
