/* Dense linear systems: LU with partial pivoting for square ones, and Householder's QR for least squares. */
#ifndef FEM_ROM_FACTORS_H
#define FEM_ROM_FACTORS_H

#include "vectors.h"

enum { PANEL = 8 }; /* the columns that a triangular solve takes at once */

/* The room for a matrix and, after it, two more vectors that its factorization needs. */
LOCAL size_t factors_size(int rows, int columns) { return (size_t)rows * (columns + 2); }

/* Eliminate the first `count` columns of a lower triangular (n, n) matrix from x. With count = n, this solves. */
LOCAL void forward(int n, int count, const double *lower, int has_unit_diagonal, double *x) {
    for (int first = 0; first < count; first += PANEL) {
        int end = first + PANEL < count ? first + PANEL : count;
        for (int j = first; j < end; j++) {
            const double *column = lower + (size_t)j * n;
            if (!has_unit_diagonal) x[j] /= column[j];
            for (int i = j + 1; i < end; i++) x[i] -= x[j] * column[i];
        }
        add_columns(end - first, n - end, -1, x + first, lower + (size_t)first * n + end, n, x + end);
    }
}

/* Solve with the upper triangle of a matrix that has n columns. */
LOCAL void backward(int rows, int n, const double *upper, double *x) {
    for (int end = n; end > 0; end -= PANEL) {
        int first = end > PANEL ? end - PANEL : 0;
        for (int j = end - 1; j >= first; j--) {
            const double *column = upper + (size_t)j * rows;
            x[j] /= column[j];
            for (int i = first; i < j; i++) x[i] -= x[j] * column[i];
        }
        add_columns(end - first, first, -1, x + first, upper + (size_t)first * rows, rows, x);
    }
}

LOCAL void swap(double *a, double *b) {
    double kept = *a;
    *a = *b;
    *b = kept;
}

/* The rows are first brought to one size, or the pivoting would spread those of a penalty over the others. */
LOCAL void factorize_square(int n, double *a) {
    double *scales = a + (size_t)n * n, *pivots = scales + n;
    fill(n, 0, scales);
    for (const double *column = a; column < scales; column += n)
        for (int i = 0; i < n; i++) scales[i] = larger(scales[i], fabs(column[i]));
    for (int i = 0; i < n; i++) scales[i] = 1 / scales[i];
    for (int j = 0; j < n; j++) {
        double *column = a + (size_t)j * n;
        int pivot = j;
        for (int i = 0; i < n; i++) column[i] *= scales[i];
        for (int i = 0; i < j; i++)
            if (pivots[i] != i) swap(column + i, column + (int)pivots[i]);
        forward(n, j, a, 1, column);
        for (int i = j + 1; i < n; i++)
            if (fabs(column[i]) > fabs(column[pivot])) pivot = i;
        pivots[j] = pivot;
        for (double *earlier = a; pivot != j && earlier <= column; earlier += n) swap(earlier + j, earlier + pivot);
        scale(n - j - 1, 1 / column[j], column + j + 1);
    }
}

/* Turn x into the reflector that takes it to a multiple of the first unit vector, and return the reflector's weight.
 * That multiple is left in x[0], and the reflector's own first entry is 1. */
LOCAL double make_reflector(int length, double *x) {
    double rest = norm(length - 1, x + 1), first = x[0];
    if (rest == 0) return 0;
    x[0] = (first < 0 ? 1 : -1) * sqrt(first * first + rest * rest);
    scale(length - 1, 1 / (first - x[0]), x + 1);
    return (x[0] - first) / x[0];
}

LOCAL void reflect(int length, const double *reflector, double weight, double *x) {
    double part = weight * (x[0] + dot(length - 1, reflector + 1, x + 1));
    x[0] -= part;
    plus(length - 1, x + 1, -part, reflector + 1, x + 1);
}

LOCAL void reflect_by_columns(int rows, int count, const double *a, const double *weights, double *x) {
    for (int j = 0; j < count; j++) reflect(rows - j, a + (size_t)j * rows + j, weights[j], x + j);
}

LOCAL void factorize_tall(int rows, int columns, double *a) {
    double *weights = a + (size_t)rows * columns;
    for (int j = 0; j < columns; j++) {
        double *column = a + (size_t)j * rows;
        reflect_by_columns(rows, j, a, weights, column);
        weights[j] = make_reflector(rows - j, column + j);
    }
}

/* Factorize a matrix in place, in `factors_size` numbers. Return 0 if it is singular or not finite. */
LOCAL int factorize(int rows, int columns, double *a) {
    if (rows == columns)
        factorize_square(rows, a);
    else
        factorize_tall(rows, columns, a);
    for (int j = 0; j < columns; j++) {
        double pivot = a[(size_t)j * rows + j];
        if (pivot == 0 || !is_finite(pivot)) return 0;
    }
    return 1;
}

/* Solve in place: x has `rows` entries, and the solution is its first `columns`. */
LOCAL void solve(int rows, int columns, const double *factors, double *x) {
    const double *after = factors + (size_t)rows * columns;
    if (rows == columns) {
        for (int i = 0; i < rows; i++) x[i] *= after[i];
        for (int i = 0; i < rows; i++) swap(x + i, x + (int)after[rows + i]);
        forward(rows, rows, factors, 1, x);
    } else {
        reflect_by_columns(rows, columns, factors, after, x);
    }
    backward(rows, columns, factors, x);
}

/* Return the sign of a factorized matrix's determinant, or 0 if the matrix is not square. */
LOCAL double determinant_sign(int rows, int columns, const double *factors) {
    const double *pivots = factors + (size_t)rows * (columns + 1);
    double sign = rows == columns;
    for (int j = 0; sign != 0 && j < rows; j++)
        if ((factors[(size_t)j * rows + j] < 0) != (pivots[j] != j)) sign = -sign;
    return sign;
}

#endif
