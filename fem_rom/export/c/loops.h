/* What all time loops share. A step solves for y, and then updates the states z:
 *
 *     sum_q theta_q T_q y + N(y, z) = sum_j g_j b_j + sum_i sum_q beta_iq T_q z_i,     z_i <- sum_j D_ij z_j + c_i y.
 *
 * A run keeps its states, and then the weights theta and beta of its last step. */
#ifndef FEM_ROM_LOOPS_H
#define FEM_ROM_LOOPS_H

#include "vectors.h"

/* Return what a run keeps after those, for its own kind of loop. */
LOCAL double *after_states(Run run) {
    const Loop *loop = run.piece->system;
    return run.kept + loop->state_count * run.piece->rank +
           (loop->state_count + 1) * loop->residual.affine.matrix.count;
}

/* Note the weights of the present step, and tell whether they differ from those that were noted before. */
LOCAL int note_weights(Run run) {
    const Loop *loop = run.piece->system;
    const Sum *matrix = &loop->residual.affine.matrix;
    double *noted = run.kept + loop->state_count * run.piece->rank;
    int differ = 0;
    for (int k = 0; k < (loop->state_count + 1) * matrix->count; k++) {
        double value = run.values[k < matrix->count ? matrix->weights[k] : loop->recalls[k - matrix->count]];
        differ |= noted[k] != value;
        noted[k] = value;
    }
    return differ;
}

/* Tell whether the update with this number only copies the solution. With complex coordinates, it is of one part. */
LOCAL int copies_solution(const Loop *loop, const double *values, int number) {
    int count = (loop->state_count + 1) * loop->parts, own = count - loop->parts + number % loop->parts;
    for (int j = 0; j < count; j++)
        if (values[loop->updates[number * count + j]] != (j == own)) return 0;
    return 1;
}

/* Find the last solution, as far as the states hold it. Each coordinate lies in one field, and so in one state. */
LOCAL void held_solution(Run run, double *y) {
    const Loop *loop = run.piece->system;
    int length = run.piece->rank / loop->parts;
    fill(run.piece->rank, 0, y);
    for (int number = 0; number < loop->state_count * loop->parts; number++) {
        const double *state = run.kept + number * length;
        double *part = y + number % loop->parts * length;
        if (!copies_solution(loop, run.values, number)) continue;
        for (int i = 0; i < length; i++)
            if (fabs(state[i]) > fabs(part[i])) part[i] = state[i];
    }
}

LOCAL Status start_loop(Run run) {
    const Loop *loop = run.piece->system;
    int rank = run.piece->rank;
    for (int i = 0; i < loop->state_count; i++) assemble(loop->initial + i, run.values, run.kept + i * rank, run.work);
    held_solution(run, run.y);
    note_weights(run);
    return are_finite((size_t)loop->state_count * rank, run.kept) ? DONE : NO_FINITE_SOLUTION;
}

/* Assemble the right side of a step, with what the states add to it. */
LOCAL void step_load(Run run, double *load) {
    const Loop *loop = run.piece->system;
    const Sum *matrix = &loop->residual.affine.matrix;
    int rank = run.piece->rank;
    double *mixed = take(&run.work, rank);
    assemble(&loop->residual.affine.load, run.values, load, run.work);
    for (int q = 0; q < matrix->count; q++) {
        int is_used = 0;
        fill(rank, 0, mixed);
        for (int i = 0; i < loop->state_count; i++) {
            double weight = run.values[loop->recalls[i * matrix->count + q]];
            if (weight != 0) plus(rank, mixed, weight, run.kept + i * rank, mixed);
            is_used |= weight != 0;
        }
        if (is_used) add_columns(rank, rank, 1, mixed, matrix->terms + (size_t)q * matrix->size, rank, load);
    }
}

/* End a step that has the solution y. If that or a new state is not finite, the run stays as it was. */
LOCAL Status end_step(Run run, const double *y) {
    const Loop *loop = run.piece->system;
    int rank = run.piece->rank, length = rank / loop->parts, count = loop->state_count * loop->parts;
    double *after = take(&run.work, (size_t)count * length);
    fill((size_t)count * length, 0, after);
    for (int i = 0; i < count; i++) {
        for (int j = 0; j < count + loop->parts; j++) {
            double weight = run.values[loop->updates[i * (count + loop->parts) + j]];
            const double *source = j < count ? run.kept + j * length : y + (j - count) * length;
            if (weight != 0) plus(length, after + i * length, weight, source, after + i * length);
        }
    }
    if (!are_finite(rank, y) || !are_finite((size_t)count * length, after)) return NO_FINITE_SOLUTION;
    copy((size_t)count * length, after, run.kept);
    copy(rank, y, run.y);
    return DONE;
}

#endif
