/* A steady nonlinear system, solved as in fem_rom/model/systems/nonlinear/system.py: from the interpolant of the
 * solutions that the model keeps, or else by following the nearest of them. */
#ifndef FEM_ROM_NONLINEAR_H
#define FEM_ROM_NONLINEAR_H

#include "continuation.h"

static const double START_CONVERGED = 1e-10, START_SHAPE = 3.0, START_CLOSE = 0.1;

/* Solve from the interpolant. The solution counts if it is close to that, and has the first start's determinant sign.
 */
LOCAL int from_interpolant(const Nonlinear *system, const Equations *equations, const double *distances, Root *found,
                           double *work) {
    int rank = equations->rank, rows = equations->rows;
    double *guess = take(&work, rank), *weights = take(&work, system->start_count);
    double *residual = take(&work, rows), *step = take(&work, rows);
    Root root = take_root(rows, rank, &work);
    for (int k = 0; k < system->start_count; k++)
        weights[k] = sqrt(1 + START_SHAPE * START_SHAPE * distances[k] * distances[k]);
    times(rank, system->start_count, system->interpolant, weights, guess);
    plus(rank, guess, 1, system->starts, guess);
    copy(rank, guess, root.x);
    if (!system->has_first_sign || !linearize(equations, &root, work)) return 0;
    residual_at(equations, guess, residual, work);
    newton_step(equations, &root, residual, step);
    if (!(relative(equations, norm(rank, step), guess) <= START_CLOSE)) return 0;
    plus(rank, guess, 1, step, root.x);
    return newton(equations, root, START_CONVERGED, INFINITY, found, work) &&
           sign_of(equations, found) == system->first_sign &&
           relative(equations, distance(rank, found->x, guess), guess) <= START_CLOSE;
}

LOCAL Status start_nonlinear(Run run) {
    const Nonlinear *system = run.piece->system;
    int rank = run.piece->rank, count = system->box.count, nearest = 0;
    Equations equations = take_equations(run.piece, run.values, &run.work);
    Root found = take_root(equations.rows, rank, &run.work), followed = take_root(equations.rows, rank, &run.work);
    double *place = take(&run.work, count), *distances = take(&run.work, system->start_count);
    to_scale(&system->box, run.values, place);
    for (int k = 0; k < system->start_count; k++) {
        distances[k] = distance(count, system->places + k * count, place);
        if (distances[k] < distances[nearest]) nearest = k;
    }
    if (!from_interpolant(system, &equations, distances, &found, run.work)) {
        Path path = {run.piece, system->points + nearest * count, run.values};
        if (!follow(path, system->starts + (size_t)nearest * rank, START_CONVERGED, &followed, run.work) ||
            !newton(&equations, bare(followed.x), START_CONVERGED, INFINITY, &found, run.work))
            return NOT_CONVERGED;
    }
    copy(rank, found.x, run.y);
    return are_finite(rank, run.y) ? DONE : NOT_CONVERGED;
}

#endif
