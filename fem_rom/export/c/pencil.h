/* The eigenpairs of A x = lambda M x, of which either matrix may be singular. As in
 * fem_rom/model/systems/eigen/dense.py, they come from the eigenvalues nu = 1 / (lambda - shift) of a symmetric form H
 * of K^-1 M, with K = A - shift M.
 *
 * In the real form of a complex pencil, each eigenvalue occurs twice. */
#ifndef FEM_ROM_PENCIL_H
#define FEM_ROM_PENCIL_H

#include "symmetric.h"

enum { PENCIL_LOWERINGS = 40 };
static const double PENCIL_INFINITE = 1e-13, PENCIL_TOO_NEAR = 1e7;

/* A pencil at one point. `found` counts its `values` and `shapes`. */
typedef struct {
    const Pencil *pencil;
    int n, found;
    double *stiffness, *mass, *values, *shapes;
} Spectrum;

LOCAL double *take_shifted(const Spectrum *spectrum, double shift, double **work) {
    double *shifted = take(work, factors_size(spectrum->n, spectrum->n));
    plus(spectrum->n * spectrum->n, spectrum->stiffness, -shift, spectrum->mass, shifted);
    return shifted;
}

/* Subtract from column j of a matrix, from the row `first` on, what `count` columns of its Cholesky factor explain. */
LOCAL void subtract_explained(int n, int count, const double *factor, int j, int first, double *column, double *work) {
    for (int k = 0; k < count; k++) work[k] = factor[(size_t)k * n + j];
    add_columns(count, n - first, -1, work, factor + first, n, column + first);
}

/* Factorize in place. Return 0 unless the matrix is positive definite. */
LOCAL int cholesky(int n, double *a, double *work) {
    for (int j = 0; j < n; j++) {
        double *column = a + (size_t)j * n;
        subtract_explained(n, j, a, j, j, column, work);
        if (!(column[j] > 0)) return 0;
        scale(n - j, 1 / sqrt(column[j]), column + j);
    }
    return 1;
}

/* Find L with M = L L^T, by pivoting. Return its number of columns, or -1 unless M is positive semidefinite. */
LOCAL int semidefinite_cholesky(int n, const double *mass, double *factor, double *work) {
    double *left = take(&work, n), *rest = take(&work, n), size = largest_magnitude((size_t)n * n, mass);
    int count = 0;
    for (int i = 0; i < n; i++) left[i] = mass[(size_t)i * (n + 1)];
    for (; count < n; count++) {
        double *column = factor + (size_t)count * n;
        int pivot = 0;
        for (int i = 1; i < n; i++)
            if (left[i] > left[pivot]) pivot = i;
        if (!(left[pivot] > n * DBL_EPSILON / 2 * size)) break;
        copy(n, mass + (size_t)pivot * n, column);
        subtract_explained(n, count, factor, pivot, 0, column, work);
        scale(n, 1 / sqrt(left[pivot]), column);
        for (int i = 0; i < n; i++) left[i] -= column[i] * column[i];
        left[pivot] = 0;
    }
    for (int j = 0; j < n && count < n; j++) {
        copy(n, mass + (size_t)j * n, rest);
        subtract_explained(n, count, factor, j, 0, rest, work);
        if (largest_magnitude(n, rest) > sqrt(PENCIL_INFINITE) * size) return -1;
    }
    return count;
}

/* Drop each nu that is zero but for rounding, and sort the others by their eigenvalues. Return their number. */
LOCAL int sort_finite(int n, double *inverses) {
    double least = PENCIL_INFINITE * largest_magnitude(n, inverses);
    int count = 0;
    for (int k = 0; k < n; k++) {
        double inverse = inverses[k];
        if (!(fabs(inverse) > least)) continue;
        int place = count++;
        for (; place > 0 && 1 / inverses[place - 1] > 1 / inverse; place--) inverses[place] = inverses[place - 1];
        inverses[place] = inverse;
    }
    return count;
}

/* Find the wanted values over `above`, with their guards. `inverses` and `vectors` get their eigenpairs of H. */
LOCAL void choose_pairs(Spectrum *spectrum, int size, double *h, double shift, double above, double *inverses,
                        double *vectors, double *work) {
    const Pencil *pencil = spectrum->pencil;
    int parts = pencil->parts, lowest = 0, first = 0, most = (pencil->count + pencil->guards) * parts;
    Tridiagonal form = take_tridiagonal(size, h, &work);
    int count = eigenvalues(&form, inverses, work) ? sort_finite(size, inverses) : 0;
    for (int k = 0; k < count; k++) {
        lowest += shift + 1 / inverses[k] <= shift;
        first += shift + 1 / inverses[k] <= above;
    }
    if (pencil->rigid && first < lowest + pencil->rigid * parts) first = lowest + pencil->rigid * parts;
    first += first % parts;
    spectrum->found = (int)smaller(larger(count - first, 0), most) / parts * parts;
    for (int k = 0; k < spectrum->found; k++) {
        inverses[k] = inverses[first + k];
        spectrum->values[k] = shift + 1 / inverses[k];
    }
    eigenvectors(&form, spectrum->found, inverses, vectors, work);
}

/* Use H = L^-1 M L^-T, with K = L L^T. Return 0 unless K is positive definite. */
LOCAL int by_stiffness(Spectrum *spectrum, double shift, double above, double *work) {
    int n = spectrum->n;
    double *factor = take_shifted(spectrum, shift, &work), *h = take(&work, (size_t)n * n), *inverses = take(&work, n);
    if (!cholesky(n, factor, work)) return 0;
    copy((size_t)n * n, spectrum->mass, h);
    for (int j = 0; j < n; j++) forward(n, n, factor, 0, h + (size_t)j * n);
    for (int j = 0; j < n; j++) { /* of the product with L^-T from the right, the lower triangle is enough */
        double *column = h + (size_t)j * n;
        for (int k = 0; k < j; k++) work[k] = factor[(size_t)k * n + j];
        add_columns(j, n - j, -1, work, h + j, n, column + j);
        scale(n - j, 1 / factor[(size_t)j * (n + 1)], column + j);
    }
    choose_pairs(spectrum, n, h, shift, above, inverses, spectrum->shapes, work);
    for (int k = 0; k < spectrum->found; k++) {
        double *x = spectrum->shapes + (size_t)k * n;
        for (int j = n - 1; j >= 0; j--) {
            const double *diagonal = factor + (size_t)j * (n + 1);
            x[j] = (x[j] - dot(n - j - 1, diagonal + 1, x + j + 1)) / *diagonal;
        }
        scale(n, 1 / sqrt(inverses[k]), x);
    }
    return 1;
}

/* Use H = L^T K^-1 L, with M = L L^T. */
LOCAL void by_mass(Spectrum *spectrum, double shift, double above, double *work) {
    int n = spectrum->n;
    double *shifted = take_shifted(spectrum, shift, &work), *factor = take(&work, (size_t)n * n);
    int size = semidefinite_cholesky(n, spectrum->mass, factor, work);
    if (size < 0 || !factorize(n, n, shifted)) return;
    double *h = take(&work, (size_t)size * size), *inverses = take(&work, n), *x = take(&work, n);
    for (int j = 0; j < size; j++) {
        copy(n, factor + (size_t)j * n, x);
        solve(n, n, shifted, x);
        for (int i = j; i < size; i++) h[(size_t)j * size + i] = dot(n, factor + (size_t)i * n, x);
    }
    choose_pairs(spectrum, size, h, shift, above, inverses, spectrum->shapes, work);
    for (int k = spectrum->found - 1; k >= 0; k--) { /* from the last, since the shapes are longer than the vectors */
        times(n, size, factor, spectrum->shapes + (size_t)k * size, x);
        solve(n, n, shifted, x);
        scale(n, 1 / inverses[k], x);
        copy(n, x, spectrum->shapes + (size_t)k * n);
    }
}

/* Lower the shift until it is under all eigenvalues, and not so near the lowest that the others lose digits. */
LOCAL void lowest_pairs(Spectrum *spectrum, double *work) {
    size_t size = (size_t)spectrum->n * spectrum->n;
    double shift = spectrum->pencil->shift;
    double typical = largest_magnitude(size, spectrum->stiffness) / largest_magnitude(size, spectrum->mass);
    for (int k = 0; k < PENCIL_LOWERINGS; k++) {
        if (!by_stiffness(spectrum, shift, shift, work)) {
            shift -= shift != 0 ? 3 * fabs(shift) : typical / PENCIL_TOO_NEAR;
            continue;
        }
        if (!spectrum->found) return;
        double span = spectrum->values[spectrum->found - 1] - shift;
        if (span < PENCIL_TOO_NEAR * (spectrum->values[0] - shift)) return;
        shift -= span / sqrt(PENCIL_TOO_NEAR);
    }
    spectrum->found = 0;
}

/* Find the wanted pairs and their guards, as far as the pencil has them. */
LOCAL Spectrum take_spectrum(const Pencil *pencil, int n, const double *values, double **work) {
    size_t most = (size_t)(pencil->count + pencil->guards) * pencil->parts;
    double above = pencil->above;
    Spectrum spectrum = {pencil, n, 0, NULL, NULL, NULL, NULL};
    spectrum.values = take(work, most);
    spectrum.shapes = take(work, most * n);
    double *rest = *work;
    spectrum.stiffness = take(&rest, (size_t)n * n);
    spectrum.mass = take(&rest, (size_t)n * n);
    assemble(&pencil->stiffness, values, spectrum.stiffness, rest);
    assemble(&pencil->mass, values, spectrum.mass, rest);
    /* Where M is indefinite, as in buckling, K may be definite only with no shift. */
    if (!pencil->has_above)
        lowest_pairs(&spectrum, rest);
    else if (!by_stiffness(&spectrum, pencil->shift, larger(above, pencil->shift), rest) &&
             !(above >= 0 && by_stiffness(&spectrum, 0, above, rest)))
        by_mass(&spectrum, pencil->shift, above, rest);
    return spectrum;
}

#endif
