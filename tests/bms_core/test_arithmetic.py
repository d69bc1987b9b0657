import math

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.bms_core.checked import load

arithmetic = load("arithmetic")
MOST = 2**30 - 1
sizes = st.one_of(st.integers(0, 30).flatmap(lambda bits: st.integers(2**bits // 2, 2**bits - 1)), st.just(MOST))
signed = st.builds(lambda size, sign: size * sign, sizes, st.sampled_from([-1, 1]))


@settings(max_examples=1000)
@given(signed, signed, sizes.filter(bool))
def test_mul_div_matches_float64(a, b, divisor):
    exact = min(max(a * b / divisor, -(2**28)), 2**28)
    assert abs(arithmetic.mul_div(a, b, divisor) - exact) <= 1 + abs(exact) * 2**-12


@given(sizes)
def test_square_root_is_exact(x):
    assert arithmetic.square_root(x) == math.isqrt(x)
