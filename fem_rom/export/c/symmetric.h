/* All eigenvalues of a symmetric matrix, and a few of its eigenvectors. Householder's reflections make it tridiagonal,
 * the implicit QR method gives the values, and inverse iteration gives the vectors. */
#ifndef FEM_ROM_SYMMETRIC_H
#define FEM_ROM_SYMMETRIC_H

#include <float.h>

#include "factors.h"

enum { MOST_SWEEPS = 60, INVERSE_ITERATIONS = 4 };

typedef struct {
    int n;
    double *reflectors, *weights, *diagonal, *beside;
} Tridiagonal;

/* Reduce the matrix whose lower triangle is in `a`. The reflectors take its place. */
LOCAL Tridiagonal take_tridiagonal(int n, double *a, double **work) {
    double *vectors = take(work, 3 * (size_t)n), *v = *work, *w = v + n; /* these two are used as two columns */
    Tridiagonal form = {n, a, vectors, vectors + n, vectors + 2 * n};
    for (int j = 0; j < n; j++) {
        int length = n - j - 1;
        double *below = a + (size_t)j * n + j + 1;
        form.diagonal[j] = below[-1];
        form.beside[j] = 0;
        if (!length) break;
        double weight = form.weights[j] = make_reflector(length, below), *rest = below + n;
        form.beside[j] = below[0];
        copy(length, below, v);
        v[0] = 1;
        fill(length, 0, w);
        for (int k = 0; k < length; k++) {
            const double *column = rest + (size_t)k * (n + 1);
            w[k] += dot(length - k, column, v + k);
            plus(length - k - 1, w + k + 1, v[k], column + 1, w + k + 1);
        }
        scale(length, weight, w);
        plus(length, w, -weight / 2 * dot(length, w, v), v, w);
        for (int k = 0; k < length; k++) {
            double *column = rest + (size_t)k * (n + 1), of_v = w[k], of_w = v[k];
            for (int i = k; i < length; i++) column[i - k] -= of_v * v[i] + of_w * w[i];
        }
    }
    return form;
}

LOCAL double tridiagonal_size(const Tridiagonal *form) {
    return largest_magnitude(form->n, form->diagonal) + largest_magnitude(form->n, form->beside);
}

/* Chase the bulge of one QR step with Wilkinson's shift through the rows from `first` to `last`. */
LOCAL void sweep(int first, int last, double *d, double *e) {
    double half = (d[last - 1] - d[last]) / 2, square = e[last - 1] * e[last - 1];
    double shift = d[last] - square / (half + (half < 0 ? -1 : 1) * sqrt(half * half + square));
    double x = d[first] - shift, bulge = e[first];
    for (int k = first; k < last; k++) {
        double length = sqrt(x * x + bulge * bulge);
        double c = length > 0 ? x / length : 1, s = length > 0 ? bulge / length : 0;
        double gap = d[k + 1] - d[k], moved = s * (s * gap + 2 * c * e[k]);
        if (k > first) e[k - 1] = length;
        d[k] += moved;
        d[k + 1] -= moved;
        x = e[k] = c * s * gap + (c * c - s * s) * e[k];
        if (k + 1 < last) {
            bulge = s * e[k + 1];
            e[k + 1] *= c;
        }
    }
}

/* Find the eigenvalues, in no order. Return 0 if they do not converge, as where an entry is not finite. */
LOCAL int eigenvalues(const Tridiagonal *form, double *values, double *work) {
    int n = form->n, sweeps = 0;
    double *beside = work, negligible = DBL_EPSILON * tridiagonal_size(form) / 16;
    copy(n, form->diagonal, values);
    copy(n, form->beside, beside);
    for (int last = n - 1; last > 0;) {
        int first = last;
        while (first > 0 && !(fabs(beside[first - 1]) <= negligible)) first--;
        if (first == last)
            last--;
        else if (sweeps++ == MOST_SWEEPS * n)
            return 0;
        else
            sweep(first, last, values, beside);
    }
    return are_finite(n, values);
}

/* Solve with the tridiagonal matrix less `value`, in place. A pivot that is zero is replaced by a tiny one. */
LOCAL void solve_shifted(const Tridiagonal *form, double value, double *x, double *work) {
    int n = form->n;
    double tiny = larger(DBL_EPSILON * tridiagonal_size(form), DBL_MIN), *upper = work;
    double row[3] = {form->diagonal[0] - value, form->beside[0], 0};
    for (int i = 0; i < n; i++) {
        int has_next = i + 1 < n;
        double next[3] = {form->beside[i], has_next ? form->diagonal[i + 1] - value : 0,
                          has_next ? form->beside[i + 1] : 0};
        if (fabs(next[0]) > fabs(row[0])) {
            for (int k = 0; k < 3; k++) swap(row + k, next + k);
            swap(x + i, x + i + 1);
        }
        if (fabs(row[0]) < tiny) row[0] = row[0] < 0 ? -tiny : tiny;
        double factor = next[0] / row[0];
        copy(3, row, upper + 3 * i);
        if (has_next) x[i + 1] -= factor * x[i];
        plus(2, next + 1, -factor, upper + 3 * i + 1, row);
        row[2] = 0;
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int k = 1; k < 3 && i + k < n; k++) x[i] -= upper[3 * i + k] * x[i + k];
        x[i] /= upper[3 * i];
    }
}

/* Make x orthogonal to `count` orthonormal vectors, and of length 1. */
LOCAL void orthonormalize(int n, int count, const double *others, double *x) {
    for (int pass = 0; pass < 2; pass++)
        for (int k = 0; k < count; k++) plus(n, x, -dot(n, others + (size_t)k * n, x), others + (size_t)k * n, x);
    scale(n, 1 / norm(n, x), x);
}

/* Find orthonormal eigenvectors for some of the eigenvalues.
 *
 * The shifts for equal eigenvalues are kept a little apart, or each solve would turn towards the first of their
 * vectors. */
LOCAL void eigenvectors(const Tridiagonal *form, int count, const double *values, double *vectors, double *work) {
    int n = form->n;
    unsigned long seed = 1;
    double shift = INFINITY, gap = 10 * DBL_EPSILON * tridiagonal_size(form);
    for (int k = 0; k < count; k++) {
        double *x = vectors + (size_t)k * n;
        shift = k > 0 && fabs(values[k] - values[k - 1]) < gap ? shift - gap : values[k];
        for (int i = 0; i < n; i++) {
            seed = (seed * 69069 + 1) & 0xffffffffUL;
            x[i] = seed / 4294967296.0 - 0.5;
        }
        for (int iteration = 0; iteration < INVERSE_ITERATIONS; iteration++) {
            scale(n, gap > 0 ? gap : 1, x);
            solve_shifted(form, shift, x, work);
            orthonormalize(n, k, vectors, x);
        }
    }
    for (int k = 0; k < count; k++)
        for (int j = n - 2; j >= 0; j--)
            reflect(n - j - 1, form->reflectors + (size_t)j * n + j + 1, form->weights[j],
                    vectors + (size_t)k * n + j + 1);
}

#endif
