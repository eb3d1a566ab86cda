/* Operations on vectors. Nearly all of the evaluator's time is spent in `add_columns`. */
#ifndef FEM_ROM_VECTORS_H
#define FEM_ROM_VECTORS_H

#include "model.h"
#include "processor.h"

/* Take `count` numbers from the front of a work area. */
LOCAL double *take(double **work, size_t count) {
    double *taken = *work;
    *work += count;
    return taken;
}

LOCAL void fill(size_t count, double value, double *x) {
    for (size_t i = 0; i < count; i++) x[i] = value;
}

LOCAL void copy(size_t count, const double *from, double *to) {
    for (size_t i = 0; i < count; i++) to[i] = from[i];
}

LOCAL void gather(int count, const int *numbers, const double *from, double *to) {
    for (int i = 0; i < count; i++) to[i] = from[numbers[i]];
}

LOCAL void scale(int count, double factor, double *x) {
    for (int i = 0; i < count; i++) x[i] *= factor;
}

/* Set result = x + factor * y. The result may be either of them. */
LOCAL void plus(int count, const double *x, double factor, const double *y, double *result) {
    for (int i = 0; i < count; i++) result[i] = x[i] + factor * y[i];
}

LOCAL double larger(double a, double b) { return b > a ? b : a; }

LOCAL double smaller(double a, double b) { return b < a ? b : a; }

LOCAL int is_finite(double x) { return x - x == 0; }

LOCAL int are_finite(size_t count, const double *x) {
    int all = 1;
    for (size_t i = 0; i < count; i++) all &= is_finite(x[i]);
    return all;
}

LOCAL double largest_magnitude(size_t count, const double *x) {
    double most = 0;
    for (size_t i = 0; i < count; i++) most = larger(most, fabs(x[i]));
    return most;
}

LOCAL double dot(int count, const double *x, const double *y) {
    double sums[8] = {0}, sum = 0; /* several, so that the additions need not wait for each other */
    int i = 0;
    for (; i + 8 <= count; i += 8)
        for (int j = 0; j < 8; j++) sums[j] += x[i + j] * y[i + j];
    for (; i < count; i++) sum += x[i] * y[i];
    for (int j = 0; j < 8; j++) sum += sums[j];
    return sum;
}

LOCAL double norm(int count, const double *x) { return sqrt(dot(count, x, x)); }

LOCAL double distance(int count, const double *x, const double *y) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += (x[i] - y[i]) * (x[i] - y[i]);
    return sqrt(sum);
}

/* The body of `add_columns`, which may be compiled for two kinds of processor. */
static inline INLINED void column_loops(int count, int length, double factor, const double *weights,
                                        const double *columns, size_t stride, double *restrict sum) {
    int j = 0;
    for (; j + 4 <= count; j += 4) {
        const double *a = columns + j * stride, *b = a + stride, *c = b + stride, *d = c + stride;
        double wa = factor * weights[j], wb = factor * weights[j + 1];
        double wc = factor * weights[j + 2], wd = factor * weights[j + 3];
        for (int i = 0; i < length; i++) sum[i] += (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i]);
    }
    for (; j < count; j++) {
        double weight = factor * weights[j];
        for (int i = 0; i < length; i++) sum[i] += weight * columns[j * stride + i];
    }
}

#ifdef CHOOSES_AVX
__attribute__((target("avx"))) static void column_loops_in_avx(int count, int length, double factor,
                                                               const double *weights, const double *columns,
                                                               size_t stride, double *sum) {
    column_loops(count, length, factor, weights, columns, stride, sum);
}
#endif

/* Add `factor` times a combination of `count` columns to `sum`. Each has `length` entries, and they are `stride` apart.
 */
LOCAL void add_columns(int count, int length, double factor, const double *weights, const double *columns,
                       size_t stride, double *sum) {
#ifdef CHOOSES_AVX
    if (has_avx()) {
        column_loops_in_avx(count, length, factor, weights, columns, stride, sum);
        return;
    }
#endif
    column_loops(count, length, factor, weights, columns, stride, sum);
}

/* Multiply a matrix by a vector. */
LOCAL void times(int rows, int columns, const double *matrix, const double *x, double *result) {
    fill(rows, 0, result);
    add_columns(columns, rows, 1, x, matrix, rows, result);
}

LOCAL void assemble(const Sum *sum, const double *values, double *result, double *work) {
    gather(sum->count, sum->weights, values, work);
    times(sum->size, sum->count, sum->terms, work, result);
}

#endif
