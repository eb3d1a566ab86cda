import copy
import pickle

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import processes
import pytest
import scipy.sparse as sp
from matrix_problems import convection, kink
from pdes import COMM, reaction_diffusion

from fem_rom import ConvergenceError, Cross, FemRomError, System, chebyshev_bicg, reduce
from fem_rom.parameters.expressions import ONE, Expr


def again(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize("sampling", [None, Cross(3)])
def test_a_fresh_model_works_in_a_process_without_dolfinx(sampling, tmp_path):
    model = reduce(reaction_diffusion(), sampling=sampling)
    (tmp_path / "model").write_bytes(pickle.dumps(model))
    script = """
import pickle, sys
sys.modules.update(dolfinx=None, petsc4py=None, mpi4py=None, ufl=None)
model = pickle.load(open("model", "rb"))
model.write_xdmf("sweep.xdmf", [1, 3])
print(complex(model([1, 3]).sum()), complex(model.output("work", [1, 3])))
"""
    printed = processes.python("-c", script, cwd=tmp_path).stdout.split()
    assert list(map(complex, printed)) == pytest.approx([model([1, 3]).sum(), model.output("work", [1, 3])], rel=1e-13)
    assert type(copy.copy(model)) is type(model)


def test_python_coefficients_come_back_exactly():
    model = reduce(kink().system())
    assert np.array_equal(again(model)([0.31]), model([0.31]))


def test_a_very_deep_coefficient_and_one_that_holds_a_mesh():
    deep, problem = Expr("parameter", data="a"), reaction_diffusion()
    for _ in range(3000):
        deep = Expr("add", (deep, ONE))
    loads = [(lambda mu: mu["a"] - 0.25 * problem.V.mesh.topology.dim, np.ones(2))]
    model = reduce(System([(deep, sp.eye_array(2))], loads, parameters={"a": (0, 1)}), tol=1e-2)
    assert again(model)([1]) == pytest.approx(0.5 / 3001, rel=1e-12)


def test_convergence_errors_keep_their_best():
    system = convection().system()
    for call, point in [
        (lambda: reduce(system, max_rank=3), [0.5, 1]),
        (lambda: chebyshev_bicg(system, "d", at={"angle": 1}, tol=1e-18), 0.5),
        (lambda: chebyshev_bicg(system, "angle", at={"d": 1}, tol=1e-18), 0.5),
    ]:
        with pytest.raises(ConvergenceError) as caught:
            call()
        back = again(caught.value)
        assert (type(back), str(back)) == (ConvergenceError, str(caught.value))
        assert back.best(point) == pytest.approx(caught.value.best(point), rel=1e-12)


@pytest.mark.any_ranks
def test_under_mpi_a_pickled_model_is_this_ranks_part(shared_path):
    model = reduce(reaction_diffusion())
    assert np.array_equal(again(model)([1, 3]), model([1, 3]))
    if COMM.size > 1:
        for call in (lambda m: m.save(shared_path / "a.h5"), lambda m: m.write_xdmf(shared_path / "a.xdmf", [1, 3])):
            with pytest.raises(FemRomError, match=f"pickled on rank {COMM.rank} of 2"):
                call(again(model))
