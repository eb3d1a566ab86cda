/* The special functions of UFL that not every C library has. */
#ifndef FEM_ROM_SPECIAL_H
#define FEM_ROM_SPECIAL_H

#include "vectors.h"

static const double HALF_TURN = 3.14159265358979323846, EULERS_CONSTANT = 0.57721566490153286061;

/* Sum the series whose terms all have one sign. Beyond 6, the function is 1 to rounding. */
LOCAL double error_function(double x) {
    if (fabs(x) > 6) return x < 0 ? -1 : 1;
    double sum = x, term = x;
    for (int n = 3; fabs(term) > 1e-17 * fabs(sum); n += 2) {
        term *= 2 * x * x / n;
        sum += term;
    }
    return 2 / sqrt(HALF_TURN) * exp(-x * x) * sum;
}

/* Return J_n(x), or Y_n(x), for n >= 0 and x > 0.
 *
 * Miller's backward recurrence gives all J_k up to a factor, which J_0 + 2 (J_2 + J_4 + ...) = 1 fixes. Neumann's
 * series in those give Y_0 and Y_1, from which the recurrence goes upwards. */
LOCAL double positive_bessel(int is_second_kind, int n, double x) {
    enum { PRESENT, ABOVE, WANTED, TOTAL, FOR_Y0, FOR_Y1, COUNT };
    double j[COUNT] = {1e-150};
    for (int k = (int)(larger(n, x) + 30 + 10 * sqrt(larger(n, x))); k > 0; k--) {
        int half = (k + 1) / 2;
        double sign = half % 2 ? -1 : 1;
        if (k == n) j[WANTED] = j[PRESENT];
        if (k % 2) {
            j[FOR_Y1] += sign * (1.0 / half + (half > 1 ? 1.0 / (half - 1) : 0)) * j[PRESENT];
        } else {
            j[TOTAL] += 2 * j[PRESENT];
            j[FOR_Y0] -= 2 * sign / half * j[PRESENT];
        }
        double below = 2 * k / x * j[PRESENT] - j[ABOVE];
        j[ABOVE] = j[PRESENT];
        j[PRESENT] = below;
        if (fabs(below) > 1) scale(COUNT, 1 / fabs(below), j);
    }
    scale(COUNT, 1 / (j[TOTAL] + j[PRESENT]), j);
    if (!is_second_kind) return n ? j[WANTED] : j[PRESENT];
    double logarithm = log(x / 2) + EULERS_CONSTANT;
    double y = logarithm * j[PRESENT] + j[FOR_Y0], next = logarithm * j[ABOVE] - j[PRESENT] / x + j[FOR_Y1];
    for (int k = 1; k <= n; k++) {
        double after = 2 * k / x * next - y;
        y = next;
        next = after;
    }
    return 2 / HALF_TURN * y;
}

/* Return a Bessel function of whole order. The time grows with x, so it has no value beyond 1e7. */
LOCAL double bessel(int is_second_kind, double order, double x) {
    int n = (int)fabs(order);
    if (!(fabs(x) < 1e7) || (is_second_kind && x <= 0)) return NAN;
    double value = x == 0 ? n == 0 : positive_bessel(is_second_kind, n, larger(fabs(x), 1e-300));
    return n % 2 && (order < 0) != (x < 0) ? -value : value;
}

#endif
