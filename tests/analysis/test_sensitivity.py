from mpi4py import MPI  # noqa: F401  before PETSc

import numpy as np
import pytest
from scipy import stats

from fem_rom import FemRomError, System, hopgd, plots, reduce, sensitivity


def model_of(f, **parameters):
    """One whose output `f` is that function."""
    return reduce(System([(1, np.eye(2))], np.ones(2), parameters=parameters, outputs={"f": [(f, [1.0, 0.0])]}))


def test_ishigamis_function():
    """The values are analytic: Ishigami and Homma, 1990, with a = 7 and b = 0.1."""
    model = model_of(
        lambda mu: np.sin(mu["x"]) * (1 + 0.1 * mu["z"] ** 4) + 7 * np.sin(mu["y"]) ** 2,
        **dict.fromkeys("xyz", (-np.pi, np.pi)),
    )
    found = sensitivity(model, "f")
    assert found.first == pytest.approx([0.3139, 0.4424, 0], abs=0.005)
    assert found.total == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.005)
    assert (found.mean, found.std) == pytest.approx((3.5, 3.7208), rel=2e-3)
    assert [bar.get_width() for bar in plots.sensitivity(found).patches] == [*found.first, *found.total]


def test_distributions():
    model = model_of(lambda mu: mu["a"] + 2 * mu["b"], a=(-10, 10), b=(0, 3))
    for given in ({"a": stats.norm(1, 1)}, [stats.norm(1, 1), None], [stats.norm(1, 1), stats.uniform(0, 3)]):
        found = sensitivity(model, "f", distributions=given)
        assert (found.mean, found.std, *found.first, *found.total) == pytest.approx([4, 2, *[0.25, 0.75] * 2], abs=5e-3)
    with pytest.warns(UserWarning, match="0.0027 of the distribution of 'b' lies outside"):
        sensitivity(model, "f", distributions={"b": stats.norm(1.5, 0.5)})
    for arguments, cause in [
        ({"distributions": {"b": stats.norm(0, 1)}}, "0.5 of the distribution of 'b' lies outside"),
        ({"distributions": {"c": stats.norm(0, 1)}}, "Unknown parameter 'c'"),
        ({"distributions": [None]}, "one for each"),
        ({"distributions": {"a": (0, 1)}}, "must be like"),
        ({"output": "g"}, "Unknown output 'g'"),
        ({"output": lambda mus: 1j * mus[:, 0]}, "is complex"),
        ({"output": lambda mus: mus}, "one finite number for each"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            sensitivity(model, **{"output": "f", **arguments})


def test_one_parameter_and_a_constant():
    model = hopgd([0, 1, 2], [[0.0], [1.0], [2.0]])
    found, constant = (
        sensitivity(model, lambda mus: model(mus)[:, 0]),
        sensitivity(model, lambda mus: 0 * mus[:, 0] + 3),
    )
    assert (found.mean, found.std, *found.first) == pytest.approx([1, 3**-0.5, 1], abs=3e-3)
    assert (constant.mean, constant.std, *constant.total) == (3, 0, 0)
