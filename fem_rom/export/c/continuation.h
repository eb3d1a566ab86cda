/* Following a solution along a straight path in the box, from t = 0 to t = 1, without leaving its branch. The rules are
 * the default ones of fem_rom/model/systems/nonlinear/continuation.py. */
#ifndef FEM_ROM_CONTINUATION_H
#define FEM_ROM_CONTINUATION_H

#include "newton.h"
#include "scopes.h"

enum { PATH_MOST_STEPS = 300 };
static const double PATH_SAME_BRANCH = 1e-2, PATH_ROUGH = 1e-3, PATH_FURTHER = 2.5, PATH_ALIGNED = 0.7;
static const double PATH_CROSSING = 1e-3, PATH_DIFFERENCE = 1e-4, SHORTEST_PATH_STEP = 1e-6;

typedef struct {
    const Piece *piece;
    const double *start, *end;
} Path;

LOCAL Equations take_equations(const Piece *piece, const double *values, double **work) {
    const Residual *residual = &((const Nonlinear *)piece->system)->residual;
    double *matrix = take(work, residual->affine.matrix.size), *load = take(work, residual->affine.rows);
    Equations equations = {residual, residual->affine.rows, piece->rank, values, matrix, load, load};
    assemble(&residual->affine.matrix, values, matrix, *work);
    assemble(&residual->affine.load, values, load, *work);
    return equations;
}

LOCAL Equations take_equations_on(Path path, double t, double **work) {
    const Box *box = &((const Nonlinear *)path.piece->system)->box;
    double *values = take(work, path.piece->scope.size), *first = take(work, box->count),
           *last = take(work, box->count);
    if (t == 0 || t == 1) {
        copy(box->count, t == 0 ? path.start : path.end, values);
    } else {
        to_scale(box, path.start, first);
        to_scale(box, path.end, last);
        scale(box->count, 1 - t, first);
        plus(box->count, first, t, last, first);
        from_scale(box, first, values);
    }
    compute(&path.piece->scope.of_parameters, values, *work);
    return take_equations(path.piece, values, work);
}

/* Solve again from a rough solution, finely and with its own Jacobian. */
LOCAL int settle(const Equations *equations, const double *x, double tol, Root *found, double *work) {
    return newton(equations, bare(x), smaller(tol, PATH_ROUGH * PATH_ROUGH), INFINITY, found, work);
}

/* Find the step from t to `end` along the tangent at a solution of the equations `here`. */
LOCAL void foretell(Path path, const Equations *here, double t, double end, const Root *root, double *tangent,
                    double *work) {
    Equations beside = take_equations_on(path, t + PATH_DIFFERENCE * (end - t), &work);
    double *change = take(&work, here->rows);
    residual_at(here, root->x, tangent, work);
    residual_at(&beside, root->x, change, work);
    plus(here->rows, change, -1, tangent, change);
    newton_step(here, root, change, tangent);
    scale(here->rank, 1 / PATH_DIFFERENCE, tangent);
}

/* Tell whether the step from the root `old` at t, to the root `found` of the equations `there`, kept to one branch. */
LOCAL int is_on_branch(Path path, double t, double end, const Equations *there, const Root *old, const Root *found,
                       double *work) {
    int rank = there->rank;
    double *change = take(&work, rank), *tangent = take(&work, there->rows);
    plus(rank, found->x, -1, old->x, change);
    double length = norm(rank, change);
    int is_close = relative(there, length, found->x) <= PATH_SAME_BRANCH;
    if (old->has_factors && sign_of(there, old) * sign_of(there, found) < 0)
        return is_close && end - t <= PATH_CROSSING;
    if (is_close || !old->has_factors) return 1;
    Equations here = take_equations_on(path, t, &work);
    foretell(path, &here, t, end, old, tangent, work);
    double foretold = norm(rank, tangent);
    if (dot(rank, tangent, change) < PATH_ALIGNED * length * foretold) return 0;
    int has_turned = dot(rank, old->x, found->x) < PATH_ALIGNED * norm(rank, old->x) * norm(rank, found->x);
    if (length <= PATH_FURTHER * foretold && !has_turned) return 1;
    Root retraced = take_root(there->rows, rank, &work);
    return newton(&here, *found, PATH_ROUGH, INFINITY, &retraced, work) &&
           distance(rank, retraced.x, old->x) < length / (PATH_FURTHER * PATH_FURTHER);
}

/* Take a root from t to `end` in place. Return 0, and leave it as it was, if that fails. */
LOCAL int advance(Path path, double t, double end, double tol, int settles, Root *root, double *work) {
    Equations there = take_equations_on(path, end, &work);
    Root rough = take_root(there.rows, there.rank, &work), fine = take_root(there.rows, there.rank, &work);
    const Root *found = settles ? &fine : &rough;
    if (!newton(&there, *root, end == 1 ? tol : larger(tol, PATH_ROUGH), INFINITY, &rough, work)) return 0;
    if (settles && !settle(&there, rough.x, tol, &fine, work)) return 0;
    if (!is_on_branch(path, t, end, &there, root, found, work)) return 0;
    copy_root(&there, found, root);
    return 1;
}

/* Follow a root in place, and return the t that it has reached. */
LOCAL double walk(Path path, double tol, int settles, Root *root, double *work) {
    double t = 0, size = 1;
    int may_grow = 1;
    for (int k = 0; k < PATH_MOST_STEPS && t < 1; k++) {
        double end = smaller(t + size, 1);
        if (advance(path, t, end, tol, settles, root, work)) {
            t = end;
            size *= 1 + may_grow;
            may_grow = 1;
        } else if (size <= SHORTEST_PATH_STEP) {
            break;
        } else {
            size = (end - t) / 3;
            may_grow = 0;
        }
    }
    return t;
}

/* Follow the solution x of the path's start to its end. Return 0 on failure. */
LOCAL int follow(Path path, const double *x, double tol, Root *last, double *work) {
    Equations first = take_equations_on(path, 0, &work);
    Root root = take_root(first.rows, first.rank, &work), again = take_root(first.rows, first.rank, &work);
    copy(first.rank, x, root.x);
    linearize(&first, &root, work);
    copy_root(&first, &root, last);
    double t = walk(path, tol, 0, last, work);
    if (t == 1) return 1;
    /* If the last solution was a false one, the path is taken again. To go on from there might pass over a jump. */
    Equations there = take_equations_on(path, t, &work);
    if (!settle(&there, last->x, 1, &again, work)) return 0;
    if (!(relative(&there, distance(first.rank, again.x, last->x), again.x) > PATH_SAME_BRANCH / 2)) return 0;
    copy_root(&first, t == 0 ? &again : &root, last);
    return walk(path, tol, 1, last, work) == 1;
}

#endif
