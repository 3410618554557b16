"""exp and log in plain arithmetic, good to about 2 units in the last place.

The C library's versions are calls, which would stop the compiler from working on several
replicas at once.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ttsa_rl.jit.native import either, fused
from ttsa_rl.jit.parts import inline

# ln 2 in two parts. The first ends in zeros, so that its small multiples are exact.
_LN2_HEAD = math.floor(math.log(2) * 2**32) / 2**32
_LN2_TAIL = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# (exp(r) - 1 - r) / r² for |r| ≤ ln 2 / 2. In Chebyshev's basis, ten terms do the work of twelve.
_TAYLOR = Polynomial([1 / math.factorial(k) for k in range(2, 18)])
_SHORTENED = _TAYLOR.convert([-0.35, 0.35], Chebyshev).truncate(10).convert(kind=Polynomial)
_EXP = tuple(map(float, _SHORTENED.coef))
_ARTANH = tuple(2 / (2 * k + 1) for k in range(10))


@inline
def exp_of_negative(x: float) -> float:
    """exp(x) for x ≤ 0. Below -100 it is 0, which keeps slow subnormal numbers away."""
    shifted = fused(x, 1 / math.log(2), _ROUNDER)
    k = shifted - _ROUNDER
    r = fused(k, -_LN2_TAIL, fused(k, -_LN2_HEAD, x))
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return either(x > -100.0, fused(fused(_ten_terms(_EXP, r), r * r, r), power, power), 0.0)


@inline
def log_of_positive(x: float) -> float:
    """log(x) = k ln 2 + 2 artanh((m - 1)/(m + 1)), where x = 2^k m and m is near 1."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    return fused(s, _ten_terms(_ARTANH, s * s), np.int32(k) * math.log(2))  # type: ignore[arg-type]


@inline
def _ten_terms(c: tuple[float, ...], x: float) -> float:
    """Σ c_k x^k, in pieces that the processor can work on at once (Estrin's scheme)."""
    square = x * x
    low = fused(fused(c[3], x, c[2]), square, fused(c[1], x, c[0]))
    middle = fused(fused(c[7], x, c[6]), square, fused(c[5], x, c[4]))
    fourth = square * square
    return fused(fused(fused(c[9], x, c[8]), fourth, middle), fourth, low)
