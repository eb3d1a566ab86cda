"""A program written against the first release, with every name and argument of its reference. It must never change."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import fem_rom
import fem_rom.problems
from fem_rom import plots


def close(found, expected, tol):
    assert np.linalg.norm(np.subtract(found, expected)) <= tol * np.linalg.norm(expected), (found, expected)


msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = fem.functionspace(msh, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
k, c = fem_rom.Parameter(mesh=msh, name="k", lower=1, upper=2), fem_rom.Parameter(msh, "c", 0, 9)
assert isinstance(k, fem.Constant) and (k.name, k.lower, k.upper) == ("k", 1, 2)
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
a, L = (k * inner(grad(u), grad(v)) + c * x[1] * inner(u, v)) * dx, inner(1.0, v) * dx
options = {"petsc_options": {"mat_mumps_icntl_14": 40, "pc_type": "hypre"}, "petsc_options_prefix": "mine_"}
problem = fem_rom.Problem(a=a, L=L, bcs=[bc], parameters=[k, c], outputs={"mean": L}, fields=["T"], **options)
assert problem.a is a and problem.L is L and problem.V is V and problem.bcs == [bc] and problem.parameters[1] is c
assert isinstance(problem.system, fem_rom.System) and problem.system.size == 81
mu = [1.3, 4.0]
exact = problem.solve(mu=mu)
close(problem.system.solve(mu), exact, 1e-12)
assert isinstance(problem.function(exact), fem.Function)
close(problem.function(x=exact).x.array, exact, 0)
assert fem_rom.problems.ThermalBlock(4).system.parameters["k0"] == (0.1, 1)

system = fem_rom.System(
    terms=[(lambda mu: mu["t"], scipy.sparse.eye_array(3))],
    rhs=np.ones(3),
    parameters={"t": (1, 4)},
    outputs={"sum": np.ones(3)},
    comm=MPI.COMM_SELF,
    **options,
)
assert (system.parameters, system.size, system.comm.size) == ({"t": (1, 4)}, 3, 1)
close(system.solve({"t": 2}), [0.5] * 3, 1e-14)

model = fem_rom.reduce(problem=problem, tol=1e-8, max_rank=100)
assert isinstance(model, fem_rom.Model) and model.error <= 1e-8
assert (model.parameters, model.outputs) == ({"k": (1, 2), "c": (0, 9)}, ("mean",))
close(model(mu=mu), exact, 1e-8)
close(model.gradient(mu=mu)[1], (problem.solve([1.3, 4.001]) - problem.solve([1.3, 3.999])) / 0.002, 1e-5)
close(model.output(name="mean", mu=[mu, mu]), [fem.assemble_scalar(fem.form(problem.function(exact) * dx))] * 2, 1e-7)
assert model.check(problem=problem, mus=[mu]).max() <= 1e-8
report = model.report
assert report.method and (report.tol, report.error, report.size, report.notes) == (1e-8, model.error, 81, ())
assert set(report.worst) == {"k", "c"} and report.times["total"] > 0 and report.modes >= 0
assert min(report.rank, report.factorizations, report.solves, report.iterations) > 0
model.write_xdmf(path="sweep.xdmf", mus=[mu], compare=problem)
model.write_modes(path="modes.xdmf")
model.save(path="model.h5")
close(fem_rom.load(path="model.h5", problem=problem)(mu), model(mu), 1e-14)

cross = fem_rom.reduce(problem, sampling=fem_rom.Cross(5, [0, 2, 9], centre=mu), tol=1e-5)
close(cross.resample(sampling=fem_rom.Cross(7, centre=mu), tol=1e-4)(mu), exact, 1e-4)
close(fem_rom.reduce(problem, sampling=fem_rom.Grid(5, 3))([1, 9]), problem.solve([1, 9]), 1e-4)
assert [line.name for line in cross.lines] == ["k", "c"]
data = fem_rom.hopgd(nodes=[0, 1, 2], snapshots=np.eye(3), tol=1e-6, names=["t"], max_modes=9, comm=MPI.COMM_SELF)
close(data({"t": 1}), [0, 1, 0], 1e-6)
line = fem_rom.chebyshev_bicg(problem=problem, name="c", at={"k": 1.3}, sigma=5, tol=1e-9)
close(line(value=4), exact, 1e-8)
assert (line.name, line.sigma, line.degree, line.restarts) == ("c", 5, 1, 0) and line.residual <= 1e-9
assert line.history(values=[1, 2]).shape == (line.iterations, 2)

sensors = {"points": V.tabulate_dof_coordinates()[::4], "noise": 1e-5, "field": "T"}
found = fem_rom.estimate(model=model, observed=exact[::4], **sensors)
assert isinstance(found, fem_rom.Estimate)
close(found.mu, mu, 1e-5)
close(found.std**2, np.diag(found.covariance), 1e-12)
assert (found.names, found.noise, found.used, found.missing, found.warnings) == (("k", "c"), None, 21, 0, {})
assert found.misfit < 1e-7 and not len(found.alternatives)
result = fem_rom.estimate_successively(problem=problem, observed=exact[::4], nodes=5, tol=1e-6, runs=2, **sensors)
run = result.history[0]
assert run.parameters == model.parameters and run.nodes.shape == (9, 2) and run.estimate.names == ("k", "c")

names = ["c", "k"]
ax = plots.field(model=model, mu=mu, name=None)
errors = cross.check(problem, plots.map_points(model=cross, count=2, names=names))
for drawn in (
    plots.field(model, x=exact, ax=ax),
    plots.error_map(model=cross, errors=errors, names=names, ax=ax),
    plots.nodes(model=cross, names=names, ax=ax),
    plots.factors(model=cross, name="k", modes=2, ax=ax),
    plots.convergence(line=line, values=[1, 2], ax=ax),
    plots.estimation_path(result=result, truth=mu, names=names, ax=ax),
):
    assert drawn is ax

try:
    fem_rom.reduce(problem, tol=1e-10, max_rank=2)
except fem_rom.ConvergenceError as error:
    assert isinstance(error, fem_rom.FemRomError) and error.best.error > 1e-10
    print("done")
