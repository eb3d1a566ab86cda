"""Bounds on problems given as matrices, against SciPy's solver and dense eigenvalues."""

import pickle

import h5py
import matrix_problems as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import fem_rom
from fem_rom import ConvergenceError, FemRomError
from fem_rom.api.model import data_of


def random_coercive_case(seed, m=14):
    """Three materials over six decades; and at random convection, a gain of heat, and a term of both signs."""
    rng, g = np.random.default_rng([2, seed]), mp.Square(m)
    labels = np.argmin([np.hypot(g.edge_x - x, g.edge_y - y) for x, y in rng.random((3, 2))], axis=0)
    parameters = {"k": (1e-3, 1e3), "e": (-3, 3), "s": (-1, 1)}
    terms = [(mp.value("k"), g.diffusion(labels == 0)), (lambda mu: 10 ** mu["e"], g.diffusion(labels == 1))]
    terms.append((1, g.diffusion(labels == 2)))
    further = [
        (mp.value("s"), 0.9 * g.diffusion((labels == 2) * np.cos(9 * g.edge_x))),
        (lambda mu: np.cos(2 * mu["s"]), rng.normal(0, 0.2) * g.dx + rng.normal(0, 0.2) * g.dy),
        (lambda mu: mu["s"] ** 3, 1e-3 * g.mass),
    ]
    terms += [term for term in further if rng.random() < 0.6]
    return mp.Case(terms, [(1, g.bump), (mp.value("s"), rng.random() * g.x)], parameters)


def certified(system, **options):
    """The model, or the best one if rounding keeps `tol` out of reach. Its bounds must hold all the same."""
    try:
        return fem_rom.reduce(system, certify=True, **options)
    except ConvergenceError as error:
        return error.best


def errors_of(case, points, *models):
    """The solutions, and each model's errors in the energy norm."""
    exact, matrices = np.array([case.solve(point) for point in points]), [case.combine(case.terms, p) for p in points]
    each = ([np.vdot(e, A @ e).real for e, A in zip(exact - model(points), matrices, strict=True)] for model in models)
    return exact, np.sqrt(list(each))


def test_the_bound_is_the_error_where_the_matrix_is_a_multiple_of_one():
    g = mp.Square(10)
    loads = [(lambda mu, i=i: 0.2**i * mu["a"] ** i, np.cos(i * g.x + g.y)) for i in range(8)]
    case = mp.Case([(lambda mu: 1 + 9 * mu["a"], g.laplace)], loads, {"a": (0, 1)})
    model, points = fem_rom.reduce(case.system(), tol=1e-3, certify=True), case.unseen(4)
    assert model.bound(points) == pytest.approx(errors_of(case, points, model)[1][0], rel=0.05)


@pytest.mark.slow_cases
@pytest.mark.parametrize("seed", [6, *range(6), *range(7, 16)])
def test_no_error_exceeds_its_bound_at_any_tolerance(seed, tmp_path):
    case = random_coercive_case(seed)
    sensor = np.random.default_rng(seed).random(len(case.loads[0][1]))
    system = case.system(outputs={"sensor": sensor, "load": case.loads})

    models = [certified(system, tol=tol) for tol in (1e-2, 10 ** -(3 + seed % 5), 1e-9)]
    models[1].save(tmp_path / "model.h5")  # which turns the coefficients into series
    models.append(fem_rom.load(tmp_path / "model.h5"))
    box = data_of(models[0]).box
    points = np.vstack([box.sample(200, rng := np.random.default_rng(seed)), box.spread(100, rng), [1, 0, 0]])
    exact, errors = errors_of(case, points, *models)
    outputs = {
        "sensor": exact @ sensor,
        "load": [case.combine(case.loads, p) @ x for p, x in zip(points, exact, strict=True)],
    }
    for model, error in zip(models, errors, strict=True):
        bounds = model.bound(points)
        assert np.isfinite(bounds).all()
        assert (bounds >= error).all()
        name = list(outputs)[models.index(model) % 2]
        assert (model.output_bound(name, points) >= abs(model.output(name, points) - outputs[name])).all()
    assert np.median(models[0].bound(points) / errors[0]) < 10


def test_the_coercivity_constant_is_bounded_closely_from_below():
    g = mp.Square(8)
    waves = [g.diffusion(f(7 * g.edge_x + 3 * g.edge_y)) for f in (np.cos, np.sin)]
    terms = [
        (1, g.laplace),
        (lambda mu: mu["r"] * np.cos(mu["t"]), waves[0]),
        (lambda mu: mu["r"] * np.sin(mu["t"]), waves[1]),
    ]
    case = mp.Case(terms, [(1, g.bump)], {"r": (0, 0.95), "t": (0, 6.3)})
    piece = data_of(fem_rom.reduce(case.system(), tol=1e-2, certify=True)).certificate.pieces[0]
    norm, dense = piece.norms[0], np.array([matrix.toarray() for _, matrix in terms])
    for theta in piece.theta.functions(case.unseen(8)):
        lower = piece.cone.coercivity(piece.cone.weights(theta), abs(theta), norm.anchor, norm.term_sizes)
        true = scipy.linalg.eigvalsh(
            *(np.tensordot(t, dense, 1) for t in (theta, piece.cone.parts.real @ norm.anchor))
        )[0]
        assert true / 4 < lower <= true


def test_the_units_of_the_terms_do_not_matter_where_coefficients_pass_through_zero():
    g, small = mp.Square(8), 10.0 ** -np.arange(1, 18, 2)
    terms = [(2e11, g.laplace / 2e11), (lambda mu: 1e-12 * mu["a"], 1e12 * g.diffusion(np.cos(7 * g.edge_x)))]
    case = mp.Case([*terms, (lambda mu: 1e-9 * mu["b"], 1e9 * g.mass)], [(1, g.bump)], {"a": (-0.9, 0.9), "b": (-1, 1)})
    model = fem_rom.reduce(case.system(), tol=1e-3, certify=True)
    points = np.vstack([np.column_stack([-small, 0.7 + 0 * small]), case.unseen(4)])
    ratios = model.bound(points) / errors_of(case, points, model)[1][0]
    assert 1 <= ratios.min() <= ratios.max() <= 10


def test_the_load_as_an_output_has_the_squared_bound_and_the_model_is_unchanged():
    case = mp.thermal(2, 2, (0.1, 1), m=12)
    system, points = case.system(outputs={"load": case.loads}), case.unseen(4)
    model, plain = (fem_rom.reduce(system, tol=1e-2, certify=flag) for flag in (True, False))
    assert np.array_equal(model(points), plain(points))
    assert model.output_bound("load", points) == pytest.approx(model.bound(points) ** 2, rel=1e-3)
    assert model.bound(dict(zip(case.parameters, points[0], strict=True))) == pytest.approx(model.bound(points)[0])
    assert model.bound(points[:0]).shape == (0,)
    assert model.report.times["certification"] < model.report.times["total"]
    with pytest.raises(FemRomError, match="no proven bounds.*certify=True"):
        plain.bound(points[0])
    with pytest.raises(FemRomError, match="Unknown output 'lode'"):
        model.output_bound("lode", points[0])
    with pytest.raises(FemRomError, match="outside its range"):
        model.bound([0.1, 0.1, 0.1, 2])


@pytest.mark.soak
def test_a_model_in_pieces_has_bounds_on_their_faces_and_after_loading(tmp_path):
    case = mp.moving_peak()
    model = fem_rom.reduce(case.system(outputs={"sum": case.loads}), tol=1e-4, certify=True)
    faces = np.unique(data_of(model).coordinates.bounds)[:, None]
    assert len(faces) > 2
    model.save(tmp_path / "model.h5")
    models, points = [model, fem_rom.load(tmp_path / "model.h5")], np.vstack([faces, case.unseen()])
    exact, errors = errors_of(case, points, *models)
    for own, error in zip(models, errors, strict=True):
        assert (error <= own.bound(points)).all()
        assert np.median(own.bound(points) / error) < 5
        assert (abs(own.output("sum", points) - exact.sum(axis=1)) <= own.output_bound("sum", points)).all()


def test_the_papers_model_and_one_that_misses_its_tolerance_have_bounds():
    case = mp.thermal(2, 1, (0.1, 1), m=10)
    with pytest.raises(ConvergenceError) as missed:
        fem_rom.reduce(case.system(), tol=1e-8, max_rank=2, certify=True)
    cross = fem_rom.reduce(case.system(), sampling=fem_rom.Cross(5), tol=1e-3, certify=True)
    models, points = [missed.value.best, cross, pickle.loads(pickle.dumps(cross))], case.unseen(4)
    for model, error in zip(models, errors_of(case, points, *models)[1], strict=True):
        assert (error <= model.bound(points)).all()
        assert (model.bound(points) < 5 * error + 1e-12).all()
    with pytest.raises(FemRomError, match="no proven bounds"):
        cross.resample(fem_rom.Cross(7)).bound(points[0])


def test_a_loss_of_coercivity_that_the_search_missed_gives_an_infinite_bound():
    g = mp.Square(8)
    case = mp.Case(
        [(1, g.laplace), (lambda mu: -40.0 * (mu["a"] == 0.123456) + mu["a"], g.mass)], [(1, g.bump)], {"a": (0, 1)}
    )
    model = fem_rom.reduce(case.system(outputs={"sum": g.ones}), tol=1e-3, certify=True)
    assert model.bound([0.12]) < 1e-3
    assert model.bound([0.123456]) == model.output_bound("sum", [0.123456]) == np.inf


def hidden_gain():
    """One unknown of many makes the matrix indefinite, at one end of the range. No load reaches it."""
    g = mp.Square(8)
    terms = [(1, sp.block_diag([g.laplace, [[1.0]]])), (mp.value("a"), sp.block_diag([g.mass, [[-1.0]]]))]
    return mp.Case(terms, [(1, np.append(g.bump, 0))], {"a": (0, 1.0001)})


def negated():
    case = mp.thermal(2, 1, (0.1, 1), m=8)
    return mp.Case([(c, -matrix) for c, matrix in case.terms], case.loads, case.parameters)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: mp.helmholtz((5, 6), m=8), {}, "needs a coercive problem, and at k=5.5.*Helmholtz"),
        (lambda: mp.helmholtz((1, 4.4), m=8), {}, "needs a coercive problem, and at k=4"),
        (hidden_gain, {}, "needs a coercive problem, and at a=1"),
        (mp.saddle_point, {}, "saddle points"),
        (negated, {}, "negative for all v. Change the signs"),
        (mp.kink, {"solver": "iterative"}, "factorizing with MUMPS.*solver='iterative'"),
    ],
)
def test_a_problem_outside_the_proof_is_refused_before_the_build(make, options, message, caplog):
    with caplog.at_level("INFO", "fem_rom.progress"), pytest.raises(FemRomError, match=message):
        fem_rom.reduce(make().system(**options), certify=True)
    assert not caplog.records


def test_a_matrix_that_is_singular_but_for_rounding_is_refused():
    chain = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30)).tolil()
    chain[0, 0], chain[-1, -1] = 1, 1 + 2e-11
    system = fem_rom.System([(mp.value("k"), chain)], np.ones(30), parameters={"k": (1, 2)})
    with pytest.raises(FemRomError, match="condition number is about 6e.12"):
        fem_rom.reduce(system, certify=True)
    with pytest.raises(FemRomError, match="certify must be True or False, not 'yes'"):
        fem_rom.reduce(system, certify="yes")


def test_a_damaged_certificate_is_refused(tmp_path):
    fem_rom.reduce(mp.thermal(2, 1, (0.1, 1), m=6).system(), tol=1e-2, certify=True).save(path := tmp_path / "model.h5")
    with h5py.File(path, "r+") as file:
        assert file.attrs["format_version"] == 12
        file["certificate/0/residuals/blocks"][0, 1] = 10**6
    with pytest.raises(FemRomError, match="damaged.*residuals"):
        fem_rom.load(path)
