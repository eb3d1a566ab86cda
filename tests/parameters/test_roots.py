"""Narrow features are found from the roots of a coefficient's parts, and smooth coefficients have none."""

import numpy as np

from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import Expr, apply, number
from fem_rom.parameters.roots import points_on_roots

BOX = Box({"a": (0, 50), "b": (-1, 1)})
A, B = (Expr("parameter", data=name) for name in BOX.names)


def test_each_of_many_load_cases_is_hit_exactly():
    cases = Coefficients([apply("equal", number(3) * A, number(case)) for case in range(3, 150, 3)], BOX)
    assert cases(points_on_roots(cases)).max(axis=0).tolist() == [1] * len(cases)


def test_a_spike_of_any_width_is_met_on_its_summit_and_its_flanks():
    for width in 10.0 ** -np.arange(2, 10):
        distance = (A + number(-7) * B + number(-20)) * number(1 / width)
        spike = Coefficients([apply("exp", number(-1) * distance * distance)], BOX)
        heights = spike(points_on_roots(spike))
        assert heights.max() > 0.999 and ((heights > 0.01) & (heights < 0.9)).any()


def test_smooth_coefficients_kinks_and_poles_have_no_feature():
    pole = apply("power", A * A + number(-2), number(-1))
    plain = Coefficients([apply("sin", number(3) * B), A * B, apply("abs", A + number(-20)), pole], BOX)
    assert points_on_roots(plain).shape == (0, 2)
