"""Coercive problems, and a model's true errors on them by plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from pdes import MUMPS, owned
from ufl import as_vector, conditional, div, dot, ds, dx, grad, inner, lt, sym

from fem_rom import Parameter, Problem, periodic, problems


def _square(n, degree=1, shape=()):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", degree, shape))
    return msh, V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def _at(V, axis, place, value=0.0):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], place))
    value = value if isinstance(value, fem.Constant) else np.full(V.value_shape, value, default_scalar_type)
    return fem.dirichletbc(value, dofs, V)


def _stated(V, forms, outputs=None, **options):
    """The problem, which keeps its outputs as forms in a function, for the comparison."""
    uh = fem.Function(V)
    outputs = outputs(uh) if outputs else {}
    problem = Problem(*forms, u=uh, outputs=outputs, **options)
    problem.stated_outputs = uh, outputs
    return problem


def thermal_block(n=16, lower=0.1, columns=2):
    problem = problems.ThermalBlock(n, columns, columns, lower)
    problem.stated_outputs = (uh := fem.Function(problem.V)), {"mean": ufl.action(problem.L, uh)}
    return problem


def elasticity(n=8, ratios=(0.0, 0.49)):
    msh, V, u, v, x = _square(n, 2, (2,))
    nu, E2 = Parameter(msh, "nu", *ratios), Parameter(msh, "E2", 0.5, 2)
    E = conditional(lt(x[0], 0.5), 1, E2)
    a = E / (1 + nu) * (inner(sym(grad(u)), sym(grad(v))) + nu / (1 - 2 * nu) * inner(div(u), div(v))) * dx
    L = inner(as_vector([0.3, -1.0]), v) * dx
    return _stated(
        V, (a, L), lambda w: {"sag": w[1] * ds, "energy": ufl.action(ufl.action(a, w), w)}, bcs=[_at(V, 0, 0)]
    )


def changing_sign(n=16):
    """Both parameters pass through zero. One weighs an indefinite term, and one a loss that turns to a gain."""
    msh, V, u, v, x = _square(n)
    wave, loss = Parameter(msh, "wave", -0.8, 0.8), Parameter(msh, "loss", -3, 20)
    k = 1 + wave * ufl.cos(2 * ufl.pi * x[0])
    a, L = k * inner(grad(u), grad(v)) * dx + loss * inner(u, v) * dx, inner(1 + 3 * x[1], v) * dx
    outputs = lambda w: {"corner": x[0] * x[1] * w * dx, "misfit": inner(w - 0.2, w - 0.2) * dx}  # noqa: E731
    return _stated(V, (a, L), outputs, bcs=[_at(V, 0, 0), _at(V, 0, 1)])


def convection(n=16, wall=0):
    """It is not symmetric, and has an outflow and a Dirichlet value. `wall` is the coefficient of another."""
    msh, V, u, v, x = _square(n)
    k, speed, inlet = Parameter(msh, "k", 0.03, 1), Parameter(msh, "speed", 0, 2), Parameter(msh, "inlet", -1, 2)
    a = (k * inner(grad(u), grad(v)) + speed * inner(dot(as_vector([x[1] * (2 - x[1]), 0]), grad(u)), v)) * dx
    outputs = lambda w: {"mean": w * dx, "flux": k * w.dx(0) * ds}  # noqa: E731
    return _stated(
        V,
        (a, inner(x[0], v) * dx),
        outputs,
        bcs=[_at(V, 0, 0, inlet), (wall, _at(V, 1, 0, 1)) if wall else _at(V, 1, 0)],
    )


def hot_wall(n=16):
    """Dirichlet values alone drive it, and its model is a separated expansion, which meets them least well."""
    msh, V, u, v, x = _square(n)
    k, loss = Parameter(msh, "k", 0.5, 2), Parameter(msh, "loss", 1, 5)
    a = conditional(lt(x[0] + x[1], 1), 1, k) * inner(grad(u), grad(v)) * dx + loss * inner(u, v) * dx
    outputs = lambda w: {"edge": w * ds, "square": inner(grad(w), grad(w)) * dx}  # noqa: E731
    return _stated(
        V,
        (a, inner(fem.Constant(msh, default_scalar_type(0)), v) * dx),
        outputs,
        bcs=[_at(V, 0, 0, 300), _at(V, 0, 1, 280)],
    )


def sheared(n=12):
    """A turning anisotropy. Its coefficients lie on a curved surface, so the box's corners tell little."""
    msh, V, u, v, x = _square(n)
    angle, ratio = Parameter(msh, "angle", 0, np.pi), Parameter(msh, "ratio", 1, 12)
    fibre = as_vector([ufl.cos(angle), ufl.sin(angle)])
    a = (inner(grad(u), grad(v)) + (ratio - 1) * inner(dot(fibre, grad(u)), dot(fibre, grad(v)))) * dx
    return _stated(V, (a, inner(x[0], v) * dx), bcs=[_at(V, 0, 0), _at(V, 1, 1)])


def eddy_currents(n=12):
    msh, V, u, v, x = _square(n)
    omega, k = Parameter(msh, "omega", -30, 60), Parameter(msh, "k", 0.5, 2)
    a = (
        conditional(lt(ufl.real(x[0]), 0.5), 1, k) * (1 + 0.2j) * inner(grad(u), grad(v)) * dx
        + 1j * omega * inner(u, v) * dx
    )

    def outputs(w):
        return {"loss": omega * inner(w, w) * dx, "mixed": (1j * w * w + ufl.conj(w) + (2 - 1j) * x[0] * w) * dx}

    return _stated(V, (a, inner(1 + 1j * x[1], v) * dx), outputs, bcs=[_at(V, 0, 0, 0.1j)])


def cell(n=12, is_held=True):
    """A periodic cell. Unless it is held, it has a null space."""
    msh, V, u, v, x = _square(n)
    k, slope = Parameter(msh, "k", 0.1, 10), Parameter(msh, "slope", 1, 2)
    conductivity = conditional(lt(abs(x[0] - 0.4) + abs(x[1] - 0.5), 0.3), k, 1)
    a, L = conductivity * inner(grad(u), grad(v)) * dx, conductivity * inner(as_vector([1, slope]), grad(v)) * dx
    bcs = [periodic(V, lambda p: np.isclose(p[0], 1), lambda p: [p[0] - 1, p[1], p[2]])]
    constant = fem.Function(V)
    constant.x.array[:] = 1
    options = {"bcs": [*bcs, _at(V, 1, 0, 1.0)]} if is_held else {"bcs": bcs, "nullspace": [constant]}
    return _stated(V, (a, L), lambda w: {"moment": x[0] * w * dx}, **options)


def true_errors(problem, model, points, is_plain=True):
    """Return the model's errors in the energy norm, and those of each output by name.

    Unless `is_plain`, the solutions are `problem.solve`'s, since LinearProblem knows of no ties and no null space.
    """
    uh, outputs = problem.stated_outputs
    error, comm = fem.Function(problem.V), problem.V.mesh.comm
    if is_plain:
        solver = LinearProblem(
            problem.a, problem.L, bcs=problem.bcs, petsc_options_prefix="plain_", petsc_options=MUMPS
        )
    energy, forms = (
        fem.form(ufl.action(ufl.action(problem.a, error), error)),
        {n: fem.form(f) for n, f in outputs.items()},
    )
    energies, errors = [], {name: [] for name in forms}
    for mu in points:
        x = None if is_plain else problem.solve(mu)
        with problem.at(mu):
            x = owned(solver.solve()) if is_plain else x
            for function, values in (uh, x), (error, x - model(mu)):
                function.x.array[: len(values)] = values
                function.x.scatter_forward()
            energies.append(np.sqrt(abs(comm.allreduce(fem.assemble_scalar(energy)).real)))
            for name, form in forms.items():
                errors[name].append(abs(comm.allreduce(fem.assemble_scalar(form)) - model.output(name, mu)))
    return np.array(energies), {name: np.array(values) for name, values in errors.items()}
