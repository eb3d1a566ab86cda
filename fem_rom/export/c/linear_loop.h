/* A linear time loop. While its matrix stays as it is, a step is one product with the solutions for each unit state and
 * each unit load, which are called the gains. Those cost many solves, so a new matrix is at first only factorized. */
#ifndef FEM_ROM_LINEAR_LOOP_H
#define FEM_ROM_LINEAR_LOOP_H

#include "factors.h"
#include "loops.h"

enum { STEPS_BEFORE_GAINS = 16 };

/* `age` counts the steps that the present matrix has served, up to STEPS_BEFORE_GAINS. It is -1 if that is singular. */
typedef struct {
    double *age, *factors, *gains;
} Inverse;

LOCAL Inverse inverse_of(Run run) {
    double *age = after_states(run);
    Inverse inverse = {age, age + 1, age + 1 + factors_size(run.piece->rank, run.piece->rank)};
    return inverse;
}

LOCAL void factorize_step(Run run) {
    const Loop *loop = run.piece->system;
    Inverse inverse = inverse_of(run);
    assemble(&loop->residual.affine.matrix, run.values, inverse.factors, run.work);
    *inverse.age = factorize(run.piece->rank, run.piece->rank, inverse.factors) ? 0 : -1;
}

LOCAL void compute_gains(Run run) {
    const Loop *loop = run.piece->system;
    const Sum *load = &loop->residual.affine.load;
    Sum recall = loop->residual.affine.matrix;
    Inverse inverse = inverse_of(run);
    int rank = run.piece->rank;
    for (int i = 0; i < loop->state_count; i++) {
        recall.weights = loop->recalls + i * recall.count;
        assemble(&recall, run.values, inverse.gains + (size_t)i * recall.size, run.work);
    }
    copy((size_t)load->count * rank, load->terms, inverse.gains + (size_t)loop->state_count * recall.size);
    for (int j = 0; j < loop->state_count * rank + load->count; j++)
        solve(rank, rank, inverse.factors, inverse.gains + (size_t)j * rank);
    *inverse.age = STEPS_BEFORE_GAINS;
}

LOCAL Status start_linear_loop(Run run) {
    const Loop *loop = run.piece->system;
    Status status = start_loop(run);
    factorize_step(run);
    if (loop->changes || status != DONE) return status;
    if (*inverse_of(run).age < 0) return NO_FINITE_SOLUTION;
    compute_gains(run);
    return DONE;
}

LOCAL Status step_linear_loop(Run run) {
    const Loop *loop = run.piece->system;
    const Sum *load = &loop->residual.affine.load;
    int rank = run.piece->rank, count = loop->state_count * rank;
    double *y = take(&run.work, rank);
    Inverse inverse = inverse_of(run);
    if (loop->changes && note_weights(run)) factorize_step(run);
    if (*inverse.age < 0) return NO_FINITE_SOLUTION;
    if (*inverse.age == STEPS_BEFORE_GAINS - 1) compute_gains(run);
    if (*inverse.age == STEPS_BEFORE_GAINS) {
        gather(load->count, load->weights, run.values, run.work);
        times(rank, count, inverse.gains, run.kept, y);
        add_columns(load->count, rank, 1, run.work, inverse.gains + (size_t)count * rank, rank, y);
    } else {
        step_load(run, y);
        solve(rank, rank, inverse.factors, y);
        *inverse.age += 1;
    }
    return end_step(run, y);
}

#endif
