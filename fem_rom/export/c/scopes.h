/* The variables of a run: the coefficients that follow from the parameters, the inputs and the time. */
#ifndef FEM_ROM_SCOPES_H
#define FEM_ROM_SCOPES_H

#include "programs.h"

LOCAL double clipped(double x, double lower, double upper) { return smaller(larger(x, lower), upper); }

/* Map a point to the unit cube, logarithmically along wide ranges. */
LOCAL void to_scale(const Box *box, const double *point, double *place) {
    for (int i = 0; i < box->count; i++) {
        double lower = box->lower[i], upper = box->upper[i];
        place[i] = box->is_wide[i] ? log(point[i] / lower) / log(upper / lower) : (point[i] - lower) / (upper - lower);
        place[i] = clipped(place[i], 0, 1);
    }
}

LOCAL void from_scale(const Box *box, const double *place, double *point) {
    for (int i = 0; i < box->count; i++) {
        double lower = box->lower[i], upper = box->upper[i], share = place[i];
        point[i] = box->is_wide[i] ? lower * pow(upper / lower, share) : lower * (1 - share) + upper * share;
        point[i] = clipped(point[i], lower, upper);
    }
}

LOCAL void look_up(const Table *table, double *values) {
    double x = values[table->axis], *results = values + table->first;
    int first = 0, last = table->intervals - 1;
    while (first < last) {
        int middle = (first + last) / 2;
        if (x <= table->borders[middle])
            last = middle;
        else
            first = middle + 1;
    }
    const double *row = table->coefficients + (size_t)first * table->order * table->count;
    copy(table->count, row, results);
    for (int k = 1; k < table->order; k++)
        plus(table->count, row + k * table->count, x - table->origins[first], results, results);
}

LOCAL void sum_series(const Series *series, double *values, double *work) {
    const double *rest = series->coefficients; /* the series in the axes that are left */
    int size = series->size;
    for (int axis = 0; axis < series->dimension; axis++) {
        int length = series->lengths[axis];
        double share = (values[series->axes[axis]] - series->lower[axis]) / (series->upper[axis] - series->lower[axis]);
        double t = clipped(2 * share - 1, -1, 1), *polynomials = take(&work, length);
        for (int k = 0; k < length; k++)
            polynomials[k] = k == 0 ? 1 : k == 1 ? t : 2 * t * polynomials[k - 1] - polynomials[k - 2];
        size /= length;
        double *summed = take(&work, size);
        times(size, length, rest, polynomials, summed);
        rest = summed;
    }
    copy(series->count, rest, values + series->first);
}

/* Return the first piece whose part of the box holds a point. */
LOCAL const Piece *piece_at(const System *system, const double *point) {
    int count = system->box.count;
    for (int k = 0; k < system->piece_count; k++) {
        const double *lower = system->bounds + 2 * k * count, *upper = lower + count;
        int holds = 1;
        for (int i = 0; i < count; i++) holds &= lower[i] <= point[i] && point[i] <= upper[i];
        if (holds) return system->pieces + k;
    }
    return system->pieces;
}

LOCAL void compute(const Stage *stage, double *values, double *work);

/* Where an earlier model fails, its coordinates are NaN, and so is all that holds them. */
LOCAL void solve_earlier(const Earlier *earlier, double *values, double *work) {
    const System *system = earlier->system;
    double *point = take(&work, system->box.count), *y = values + earlier->first;
    gather(system->box.count, earlier->axes, values, point);
    const Piece *piece = piece_at(system, point);
    double *own = take(&work, piece->scope.size), *eigenvalue = take(&work, 1);
    Run run = {piece, own, y + piece->offset, eigenvalue, work};
    copy(system->box.count, point, own);
    compute(&piece->scope.of_parameters, own, work);
    fill(system->rank, 0, y);
    if (piece->start(run) != DONE) fill(system->rank, NAN, y);
}

LOCAL void compute(const Stage *stage, double *values, double *work) {
    const Program *program = &stage->program;
    for (int i = 0; i < stage->table_count; i++) look_up(stage->tables + i, values);
    for (int i = 0; i < stage->series_count; i++) sum_series(stage->series + i, values, work);
    for (int i = 0; i < stage->earlier_count; i++) solve_earlier(stage->earlier + i, values, work);
    double *registers = take_registers(program, values, 1, &work);
    execute(program, registers, 1);
    for (int i = 0; i < program->result_count; i++) values[stage->targets[i]] = *result_of(program, i, registers, 1);
}

#endif
