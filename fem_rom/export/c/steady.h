/* The steady linear systems. */
#ifndef FEM_ROM_STEADY_H
#define FEM_ROM_STEADY_H

#include "factors.h"

/* A separated expansion solves nothing: its coordinates are a sum of its modes. */
LOCAL Status start_expansion(Run run) {
    assemble(run.piece->system, run.values, run.y, run.work);
    return are_finite(run.piece->rank, run.y) ? DONE : NO_FINITE_SOLUTION;
}

LOCAL Status start_projected(Run run) {
    const Projected *system = run.piece->system;
    int rows = system->rows, rank = run.piece->rank;
    double *matrix = take(&run.work, factors_size(rows, rank)), *load = take(&run.work, rows);
    assemble(&system->matrix, run.values, matrix, run.work);
    assemble(&system->load, run.values, load, run.work);
    if (!factorize(rows, rank, matrix)) return NO_FINITE_SOLUTION;
    solve(rows, rank, matrix, load);
    copy(rank, load, run.y);
    return are_finite(rank, run.y) ? DONE : NO_FINITE_SOLUTION;
}

#endif
