/* The modes of an eigenproblem, with the signs of fem_rom/model/systems/eigen/signs.py. Each group of coinciding modes
 * is turned towards the shapes of the anchor that resembles it most. */
#ifndef FEM_ROM_MODES_H
#define FEM_ROM_MODES_H

#include "pencil.h"
#include "scopes.h"

enum { POLAR_ITERATIONS = 100 };
static const double SPECTRUM_NEAR_ZERO = 1e-3, SPECTRUM_COINCIDENT = 1e-6, SIGNS_PER_DISTANCE = 0.3;

/* Return the mode after the group that begins with the mode `first`. */
LOCAL int end_of_group(const Spectrum *spectrum, int first) {
    const Pencil *pencil = spectrum->pencil;
    int parts = pencil->parts, end = first + 1;
    double wanted = largest_magnitude((size_t)pencil->count * parts, spectrum->values);
    double largest = largest_magnitude(spectrum->found, spectrum->values);
    double least = SPECTRUM_NEAR_ZERO * (wanted < SPECTRUM_COINCIDENT * largest ? largest : wanted);
    for (; end * parts < spectrum->found; end++) {
        double last = spectrum->values[(end - 1) * parts];
        if (spectrum->values[end * parts] - last > pencil->closeness * larger(fabs(last), least)) break;
    }
    return end;
}

/* Flag the `count` shapes of an anchor that lie nearest to the span of orthonormal vectors. Return their mean cosine.
 */
LOCAL double most_alike(const Pencil *pencil, int n, int anchor, int count, const double *span, double *flags,
                        double *work) {
    double *cosines = work, sum = 0;
    int taken = 0;
    for (int k = 0; k < pencil->shape_count; k++) {
        const double *shape = pencil->shapes + ((size_t)anchor * pencil->shape_count + k) * n;
        double square = 0;
        for (int j = 0; j < count * pencil->parts; j++) {
            double overlap = dot(n, shape, span + (size_t)j * n);
            square += overlap * overlap;
        }
        cosines[k] = square > 0 ? sqrt(square) / norm(n, shape) : 0;
        flags[k] = 0;
    }
    for (; taken < count && taken < pencil->shape_count; taken++) {
        int best = -1;
        for (int k = 0; k < pencil->shape_count; k++)
            if (flags[k] == 0 && (best < 0 || cosines[k] > cosines[best])) best = k;
        flags[best] = 1;
        sum += cosines[best];
    }
    return sum / taken;
}

/* Find the shapes towards which a group of `count` modes is turned. A complex one is followed by i times itself. */
LOCAL void models_for(const Pencil *pencil, int n, int count, const double *group, const double *place, double *models,
                      double *work) {
    int size = count * pencil->parts, axes = pencil->box.count, best = 0, half = n / 2;
    double *span = take(&work, (size_t)size * n), *flags = take(&work, pencil->shape_count), most = -INFINITY;
    copy((size_t)size * n, group, span);
    for (int j = 0; j < size; j++) orthonormalize(n, j, span, span + (size_t)j * n);
    for (int anchor = 0; anchor < pencil->anchor_count; anchor++) {
        double likeness = most_alike(pencil, n, anchor, count, span, flags, work);
        likeness -= SIGNS_PER_DISTANCE * distance(axes, pencil->places + anchor * axes, place);
        if (likeness > most) {
            most = likeness;
            best = anchor;
        }
    }
    most_alike(pencil, n, best, count, span, flags, work);
    fill((size_t)size * n, 0, models);
    for (int k = 0; k < pencil->shape_count; k++) {
        if (flags[k] == 0) continue;
        double *model = take(&models, (size_t)n * pencil->parts);
        copy(n, pencil->shapes + ((size_t)best * pencil->shape_count + k) * n, model);
        for (int i = 0; i < half && pencil->parts == 2; i++) {
            model[n + i] = -model[half + i];
            model[n + half + i] = model[i];
        }
    }
}

/* Replace a square matrix by the nearest orthogonal one, by Newton's iteration X <- (X + X^-T) / 2 with scaling.
 * A trace of the identity makes it regular where the models do not decide all directions. */
LOCAL void nearest_orthogonal(int n, double *x, double *work) {
    double *factors = take(&work, factors_size(n, n)), *inverse = take(&work, (size_t)n * n);
    double size = norm(n * n, x), change = 1;
    if (size > 0) scale(n * n, 1 / size, x);
    for (int j = 0; j < n; j++) x[j * (n + 1)] += 1e-14;
    for (int iteration = 0; iteration < POLAR_ITERATIONS && change > 1e-10; iteration++) {
        for (int j = 0; j < n; j++)
            for (int i = 0; i < n; i++) factors[j * n + i] = x[i * n + j];
        factorize(n, n, factors);
        fill((size_t)n * n, 0, inverse);
        for (int j = 0; j < n; j++) {
            inverse[j * (n + 1)] = 1;
            solve(n, n, factors, inverse + j * n);
        }
        double balance = sqrt(norm(n * n, inverse) / norm(n * n, x));
        scale(n * n, balance / 2, x);
        scale(n * n, 1 / balance / 2, inverse);
        change = distance(n * n, x, inverse);
        plus(n * n, x, 1, inverse, x);
    }
}

/* Give a run the modes from `first` to `end`, as far as it wants them. Their eigenvalues are what it keeps. */
LOCAL void give_group(Run run, const Spectrum *spectrum, int first, int end, const double *place) {
    const Pencil *pencil = spectrum->pencil;
    int n = spectrum->n, parts = pencil->parts, size = (end - first) * parts;
    const double *group = spectrum->shapes + (size_t)first * parts * n;
    double *models = take(&run.work, (size_t)size * n), *turn = take(&run.work, (size_t)size * size);
    models_for(pencil, n, end - first, group, place, models, run.work);
    for (int j = 0; j < size; j++)
        for (int i = 0; i < size; i++) turn[j * size + i] = dot(n, models + (size_t)j * n, group + (size_t)i * n);
    nearest_orthogonal(size, turn, run.work);
    for (int mode = first; mode < end && mode < pencil->count; mode++) {
        if (pencil->chosen >= 0 && mode != pencil->chosen) continue;
        int frame = pencil->chosen < 0 ? mode : 0;
        times(n, size, group, turn + (mode - first) * parts * size, run.y + (size_t)frame * n);
        run.kept[frame] = spectrum->values[mode * parts];
    }
}

LOCAL Status start_pencil(Run run) {
    const Pencil *pencil = run.piece->system;
    Spectrum spectrum = take_spectrum(pencil, run.piece->rank, run.values, &run.work);
    double *place = take(&run.work, pencil->box.count);
    if (spectrum.found < pencil->count * pencil->parts) return TOO_FEW_MODES;
    to_scale(&pencil->box, run.values, place);
    for (int first = 0, end; first < pencil->count; first = end) {
        end = end_of_group(&spectrum, first);
        give_group(run, &spectrum, first, end, place);
    }
    return are_finite((size_t)(pencil->chosen < 0 ? pencil->count : 1) * spectrum.n, run.y) ? DONE : NO_FINITE_SOLUTION;
}

#endif
