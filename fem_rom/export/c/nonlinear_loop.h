/* A nonlinear time loop. As in fem_rom/model/systems/nonlinear/stepping.py, Newton's method starts each step from the
 * extrapolation of the last few solutions, and with the last Jacobian. */
#ifndef FEM_ROM_NONLINEAR_LOOP_H
#define FEM_ROM_NONLINEAR_LOOP_H

#include "loops.h"
#include "newton.h"

enum { STEP_MOST_TERMS = 5 };
static const double STEP_BEST = 0.03, STEP_AGEING = 1.25, STEP_CLOSE = 0.1, STEP_REACH = 0.5;

/* What a step takes over from the one before. The trend is `count` backward differences of the latest solutions, of
 * which the first `terms` foretell the next one best. */
typedef struct {
    double *count, *terms, *contraction, *differences, *factors, *matrix;
} Memo;

LOCAL Memo memo_of(Run run) {
    int rank = run.piece->rank;
    double *rest = after_states(run);
    Memo memo;
    memo.count = take(&rest, 1);
    memo.terms = take(&rest, 1);
    memo.contraction = take(&rest, 1);
    memo.differences = take(&rest, (size_t)(STEP_MOST_TERMS + 1) * rank);
    memo.factors = take(&rest, factors_size(rank, rank));
    memo.matrix = rest;
    return memo;
}

LOCAL void extend_trend(Memo memo, int rank, const double *y, double *work) {
    int count = 1 + (int)smaller(*memo.count, STEP_MOST_TERMS);
    double least = INFINITY, *difference = work;
    copy(rank, y, difference);
    *memo.terms = 1;
    for (int k = 0; k < count; k++) {
        double error = dot(rank, difference, difference), *kept = memo.differences + k * rank;
        if (k > 0 && error < least) {
            least = error;
            *memo.terms = k;
        }
        for (int i = 0; i < rank; i++) {
            double next = difference[i] - kept[i];
            kept[i] = difference[i];
            difference[i] = next;
        }
    }
    *memo.count = count;
}

/* A quasi-static loop has no state that holds a solution, and starts from a typical one. */
LOCAL int solve_first_step(Run run, const Equations *equations, Root *found) {
    const Loop *loop = run.piece->system;
    double *held = take(&run.work, equations->rank);
    held_solution(run, held);
    return (loop->state_count && newton(equations, bare(held), loop->accuracy, INFINITY, found, run.work)) ||
           newton(equations, bare(loop->typical), loop->accuracy, INFINITY, found, run.work);
}

/* Solve from the trend. If that fails or ends far off, solve from the last solution, as the user's own loop would. */
LOCAL int solve_later_step(Run run, const Equations *equations, Root *found) {
    const Loop *loop = run.piece->system;
    int rank = equations->rank;
    Memo memo = memo_of(run);
    Root guess = {take(&run.work, rank), memo.factors, 1, INFINITY}, again = take_root(rank, rank, &run.work);
    copy(rank, run.y, guess.x);
    for (int k = 1; k < *memo.terms; k++) plus(rank, guess.x, 1, memo.differences + k * rank, guess.x);
    double trusted = STEP_AGEING * larger(*memo.contraction, STEP_BEST);
    int is_solved = newton(equations, guess, loop->accuracy, trusted, found, run.work);
    if (*memo.terms == 1) return is_solved;
    if (is_solved && relative(equations, distance(rank, found->x, guess.x), guess.x) <= STEP_CLOSE &&
        relative(equations, distance(rank, found->x, run.y), run.y) <= STEP_REACH)
        return 1;
    if (!newton(equations, bare(run.y), loop->accuracy, INFINITY, &again, run.work)) return is_solved;
    copy_root(equations, &again, found);
    return 1;
}

LOCAL Status start_nonlinear_loop(Run run) {
    const Loop *loop = run.piece->system;
    assemble(&loop->residual.affine.matrix, run.values, memo_of(run).matrix, run.work);
    return start_loop(run);
}

LOCAL Status step_nonlinear_loop(Run run) {
    const Loop *loop = run.piece->system;
    int rank = run.piece->rank;
    Memo memo = memo_of(run);
    double *load = take(&run.work, rank);
    Root found = take_root(rank, rank, &run.work);
    const double *recalled = take_recalled(&loop->residual, rank, run.kept, &run.work);
    Equations equations = {&loop->residual, rank, rank, run.values, memo.matrix, load, recalled};
    if (loop->changes && note_weights(run)) assemble(&loop->residual.affine.matrix, run.values, memo.matrix, run.work);
    step_load(run, load);
    if (!(*memo.count == 0 ? solve_first_step : solve_later_step)(run, &equations, &found)) return NOT_CONVERGED;
    Status status = end_step(run, found.x);
    if (status != DONE) return status;
    copy(factors_size(rank, rank), found.factors, memo.factors);
    *memo.contraction = found.contraction;
    extend_trend(memo, rank, found.x, run.work);
    return DONE;
}

#endif
