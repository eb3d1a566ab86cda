"""Newton's method and continuation on small systems with known roots, and the derivatives of integrands."""

import numpy as np
import pytest

from fem_rom.model.systems.nonlinear.continuation import Continuation
from fem_rom.model.systems.nonlinear.integrand import Fluxes, Integrand
from fem_rom.model.systems.nonlinear.newton import Root, newton
from fem_rom.model.systems.nonlinear.system import DenseInverse
from fem_rom.parameters.box import Box
from fem_rom.parameters.expressions import ZERO, Expr, apply, number


class Small:
    """The equations f(x) = 0, with the Jacobian by a complex step."""

    def __init__(self, f):
        self.residual, self.jacobians = f, 0

    def linearized(self, x):
        self.jacobians += 1
        return DenseInverse.of(np.transpose([self.residual(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))]))

    def dot(self, first, second):
        return float(first @ second)

    def relative(self, change, x):
        return np.linalg.norm(change) / max(np.linalg.norm(x), 1e-3)


@pytest.mark.parametrize(
    ("f", "guess", "root"),
    [
        (lambda x: np.arctan(x - 1), [6.0], [1.0]),  # whole steps diverge
        (lambda x: np.log(x / 2), [30.0], [2.0]),  # a whole step leaves the domain
        (lambda x: np.array([x[0] - 1, x[1] - 1e4 * x[0] ** 2]), [0.0, 0.0], [1.0, 1e4]),  # the second step is longer
        (lambda x: np.array([x[0] ** 2 - 4, x[0] - 2, x[0] ** 3 - 8]), [1.0], [2.0]),  # least squares
    ],
)
def test_newtons_method_finds_hard_roots(f, guess, root):
    assert newton(Small(f), Root(np.array(guess)), 1e-12).x == pytest.approx(root, rel=1e-11)


def test_newtons_method_keeps_a_jacobian_that_serves_and_reports_a_failure():
    equations = Small(lambda x: x + 0.1 * np.sin(x[::-1]) - np.arange(1, 6))
    assert abs(equations.residual(newton(equations, Root(np.ones(5)), 1e-12).x)).max() < 1e-11
    assert equations.jacobians == 1
    assert newton(Small(lambda x: x**2 + 1), Root(np.array([0.7])), 1e-12) is None


def test_continuation_ends_at_a_fold_unless_it_may_jump():
    def s_curve(t):  # the lower branch ends at x = -1, where the load is 2
        return Small(lambda x: x**3 - 3 * x + 18 - 36 * t)

    start = Root(np.array([-3.0]), s_curve(0).linearized(np.array([-3.0])))
    root, reached = Continuation(is_continuous=True)(s_curve, start, 1e-12)
    assert (reached, root.x[0]) == pytest.approx((20 / 36, -1), abs=1e-2)
    root, reached = Continuation(first=0.25, shortest=1e-3, may_jump=True)(s_curve, start, 1e-12)
    assert (reached, root.x[0]) == pytest.approx((1, 3))


def test_continuation_does_not_step_over_to_a_mirror_image():
    def mirrored(t):  # the roots are ±(1 - t / 2)
        return Small(lambda x: (x**2 - (1 - t / 2) ** 2) * (1 + 3 * t**2))

    start = Root(np.ones(1), DenseInverse(np.array([[0.5]]), 0))  # as with least squares, no sign is known
    assert newton(mirrored(1), start, 1e-12).x == pytest.approx(-0.5)
    assert Continuation()(mirrored, start, 1e-12)[0].x == pytest.approx(0.5)


def test_a_contact_that_opens_is_no_fold():
    def lifted(t):  # beyond t = 1/2 the second unknown leaves a stiff obstacle, which the first Jacobian still holds
        return Small(lambda x: x - [1 + t, 1.5 - t] + 1e6 * (x - 1) * [0, x[1].real > 1])

    x = np.array([1, 1 + 0.5 / (1 + 1e6)])
    start = Root(x, lifted(0).linearized(x))
    root, reached = Continuation(first=0.25, is_continuous=True)(lifted, start, 1e-12)
    assert (reached, *root.x) == pytest.approx((1, 2, 0.5))


def test_the_derivatives_of_fluxes_match_differences_and_are_finite_at_a_root_of_zero():
    (u, w, d), c = (Expr("datum", data=i) for i in range(3)), Expr("parameter", data="c")
    speed = apply("power", u * u + w * w, number(0.5))
    branch = apply("where", apply("less", ZERO, u), apply("power", u, c), apply("max", d * w, apply("sin", c)))
    integrand = Integrand.of([speed * u * apply("exp", c), branch], [0, 1], [2], Box({"c": (1, 3)}))
    z, data, h = np.array([[0.0, 0], [0.5, -1], [-0.3, 2], [-0.2, -1]]), np.array([[1.0, 2, 3, 4]]), 1e-6

    def values(z, c=1.5):
        return Fluxes(integrand, np.array([c]), data)(z)

    fluxes = Fluxes(integrand, np.array([1.5]), data)
    assert fluxes(z)[1] == pytest.approx([1.25**0.5 * 0.5 * np.exp(1.5), 0.5**1.5])
    differences = np.stack([(values(z + h * e) - values(z - h * e)) / (2 * h) for e in np.eye(2)], axis=2)
    assert fluxes.by_operands(0, 2)[1:] == pytest.approx(differences[1:], abs=1e-7)
    assert not fluxes.by_operands(0, 2)[0].any()
    assert fluxes.by_parameters(1)[..., 0] == pytest.approx(
        (values(z, 1.5 + h) - values(z, 1.5 - h)) / (2 * h), abs=1e-7
    )
