/* Newton's method with Broyden's updates. It makes the decisions of fem_rom/model/systems/nonlinear/newton.py, which
 * explains them, so that both stop at the same iterate and on the same branch. */
#ifndef FEM_ROM_NEWTON_H
#define FEM_ROM_NEWTON_H

#include "cubatures.h"
#include "factors.h"

enum { NEWTON_MOST_STEPS = 80, NEWTON_NEAR = 7, NEWTON_UPDATES = 12, NEWTON_SETBACKS = 3, NEWTON_SEARCHES = 40 };
static const double NEWTON_FAST = 0.25, NEWTON_SLOW = 0.7, NEWTON_SHORTEST = 1e-10, NEWTON_ROUNDING = 1e-6;

/* A solution, with the factors of the latest Jacobian, and the share of an error that a step with them last left. */
typedef struct {
    double *x, *factors;
    int has_factors;
    double contraction;
} Root;

LOCAL Root take_root(int rows, int rank, double **work) {
    Root root = {NULL, NULL, 0, INFINITY};
    root.x = take(work, rank);
    root.factors = take(work, factors_size(rows, rank));
    return root;
}

/* Return a guess that has no factors. It is only read. */
LOCAL Root bare(const double *x) {
    Root root = {(double *)x, NULL, 0, INFINITY};
    return root;
}

LOCAL void copy_root(const Equations *equations, const Root *from, Root *to) {
    copy(equations->rank, from->x, to->x);
    if (from->has_factors) copy(factors_size(equations->rows, equations->rank), from->factors, to->factors);
    to->has_factors = from->has_factors;
    to->contraction = from->contraction;
}

LOCAL int linearize(const Equations *equations, Root *root, double *work) {
    jacobian_at(equations, root->x, root->factors, work);
    return root->has_factors = factorize(equations->rows, equations->rank, root->factors);
}

LOCAL double sign_of(const Equations *equations, const Root *root) {
    return determinant_sign(equations->rows, equations->rank, root->factors);
}

/* Return the size of a change of x that has this length, relative to the size of x. */
LOCAL double relative(const Equations *equations, double length, const double *x) {
    return length / larger(norm(equations->rank, x), equations->residual->least_norm);
}

/* Find the step for a residual. `step` has room for as many numbers as the residual. */
LOCAL void newton_step(const Equations *equations, const Root *root, const double *residual, double *step) {
    for (int i = 0; i < equations->rows; i++) step[i] = -residual[i];
    solve(equations->rows, equations->rank, root->factors, step);
}

/* Improve a step with an old Jacobian by the `count` earlier ones. Return its length over that of the last. */
LOCAL double broyden(int rank, int count, const double *earlier, const double *squares, double *step) {
    const double *last = earlier + (count - 1) * rank;
    for (int k = 0; k + 1 < count; k++)
        plus(rank, step, dot(rank, earlier + k * rank, step) / squares[k], earlier + (k + 1) * rank, step);
    double ratio = norm(rank, step) / sqrt(squares[count - 1]);
    if (ratio <= NEWTON_SLOW) scale(rank, 1 / (1 - dot(rank, last, step) / squares[count - 1]), step);
    return ratio;
}

/* Return the share of a step that makes the residual, or the next step, smaller; or 0. `after` gets its residual. */
LOCAL double line_search(const Equations *equations, const Root *root, const double *step, const double *residual,
                         double *after, double *work) {
    int rank = equations->rank, rows = equations->rows;
    double *x = take(&work, rank), *next = take(&work, rows), length = norm(rank, step), size = norm(rows, residual);
    for (double share = 1; share >= NEWTON_SHORTEST; share /= share > 0.1 ? 2 : 5) {
        double gain = 1 - share / 4;
        plus(rank, root->x, share, step, x);
        residual_at(equations, x, after, work);
        newton_step(equations, root, after, next);
        if (norm(rows, after) < gain * size || norm(rank, next) < gain * length) return share;
    }
    return 0;
}

LOCAL int finish(int rank, const double *step, double contraction, Root *root) {
    plus(rank, root->x, 1, step, root->x);
    root->contraction = contraction;
    return 1;
}

/* Iterate on a root in place, with whole steps or with a line search. Return 0 on failure. */
LOCAL int iterate(const Equations *equations, double tol, int is_damped, double contraction, Root *root, double *work) {
    int rank = equations->rank, rows = equations->rows, stalls = 0, setbacks = 0, count = 0;
    double *residual = take(&work, rows), *after = take(&work, rows), *moved = take(&work, rank);
    double *step = take(&work, rows), *next = take(&work, rows), *earlier = take(&work, NEWTON_UPDATES * rank);
    double squares[NEWTON_UPDATES], shortest = INFINITY, error = INFINITY;
    residual_at(equations, root->x, residual, work);
    if (!is_finite(norm(rows, residual))) return 0;
    for (int iteration = 0; iteration < NEWTON_MOST_STEPS; iteration++) {
        int is_fresh = !root->has_factors;
        if (is_fresh && !linearize(equations, root, work)) return 0;
        if (is_fresh || iteration == 0) {
            newton_step(equations, root, residual, step);
            count = 0;
        }
        double length = norm(rank, step);
        if (length * length == 0) return finish(rank, step, INFINITY, root);
        if (is_fresh) {
            error = relative(equations, length, root->x);
            stalls = length < shortest / 2 ? 0 : stalls + 1;
            if (error <= tol || (error <= NEWTON_ROUNDING && stalls > 1)) return finish(rank, step, INFINITY, root);
        } else if (iteration == 0 && contraction < NEWTON_FAST &&
                   contraction * relative(equations, length, root->x) <= tol) {
            return finish(rank, step, contraction, root);
        }
        plus(rank, root->x, 1, step, moved);
        residual_at(equations, moved, after, work);
        copy(rank, step, earlier + count * rank);
        squares[count++] = length * length;
        newton_step(equations, root, after, next);
        double ratio = broyden(rank, count, earlier, squares, next);
        if (!(ratio < 1) && !is_fresh) { /* the Jacobian is too old, and its step is dropped */
            root->has_factors = 0;
            continue;
        }
        if (!(ratio < 1) && is_damped && error > NEWTON_ROUNDING) {
            double share = setbacks > NEWTON_SEARCHES ? 0 : line_search(equations, root, step, residual, after, work);
            if (share == 0) return 0;
            plus(rank, root->x, share, step, moved);
            setbacks += (int)(0.5 - log(share) / log(2));
        } else if (!(ratio < 1)) {
            setbacks += length >= shortest;
            if (setbacks > NEWTON_SETBACKS || !is_finite(ratio)) return 0;
        }
        copy(rank, moved, root->x);
        copy(rows, after, residual);
        copy(rank, next, step);
        shortest = smaller(shortest, length);
        double left = ratio <= NEWTON_SLOW ? relative(equations, norm(rank, step), root->x) / (1 - ratio) : INFINITY;
        if (left <= tol) return finish(rank, step, ratio, root);
        int pays = ratio <= NEWTON_FAST || (ratio <= NEWTON_SLOW && left * pow(ratio, NEWTON_NEAR) <= tol);
        root->has_factors = pays && count < NEWTON_UPDATES;
    }
    return 0;
}

/* Solve to a relative error of `tol`, from a guess and any factors that it has. Return 0 on failure.
 * If those factors are trusted to have some `contraction`, a first step that is short enough is not tested. */
LOCAL int newton(const Equations *equations, Root guess, double tol, double contraction, Root *found, double *work) {
    copy_root(equations, &guess, found);
    if (iterate(equations, tol, 0, contraction, found, work)) return 1;
    guess.has_factors = 0;
    copy_root(equations, &guess, found);
    return iterate(equations, tol, 1, INFINITY, found, work);
}

#endif
