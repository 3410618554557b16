import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ttsa_rl import PowerSchedule
from ttsa_rl.core.stepping.gains import Clock


@numba.njit
def sizes(clock, steps_before, count):
    return [clock.step_size(steps_before + k + 1, k) for k in range(count)]


@given(st.floats(1e-6, 1e3), st.floats(0.51, 1), st.integers(0, 10**6), st.integers(0, 10**12))
def test_a_clock_follows_its_schedule_wherever_it_starts(scale, exponent, offset, before):
    clock = Clock.of(PowerSchedule(scale, exponent, offset))
    expected = [scale * (before + n + offset) ** -exponent for n in range(1, 201)]
    whole = sizes(clock, before, 200)
    assert np.allclose(whole, expected, rtol=1e-13, atol=0)
    assert sizes(clock, before + 37, 163) == whole[37:]
