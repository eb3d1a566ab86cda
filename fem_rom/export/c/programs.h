/* The evaluation of formulas. Each register holds `width` numbers: one, or one for each of LANES points. */
#ifndef FEM_ROM_PROGRAMS_H
#define FEM_ROM_PROGRAMS_H

#include "special.h"

/* Take a program's registers, and fill those that are the same at all points. */
LOCAL double *take_registers(const Program *program, const double *values, int width, double **work) {
    double *registers = take(work, (size_t)program->register_count * width);
    double *next = registers + (size_t)program->input_count * width;
    for (int i = 0; i < program->read_count; i++, next += width) fill(width, values[program->reads[i]], next);
    for (int i = 0; i < program->constant_count; i++, next += width) fill(width, program->constants[i], next);
    return registers;
}

LOCAL const double *result_of(const Program *program, int number, const double *registers, int width) {
    return registers + (size_t)program->results[number] * width;
}

#define EACH(operation, formula)                                                                                       \
    case operation:                                                                                                    \
        for (int i = 0; i < width; i++) result[i] = (formula);                                                         \
        break

LOCAL void execute(const Program *program, double *registers, int width) {
    for (int k = 0; k < program->length; k++) {
        const Instruction *instruction = program->instructions + k;
        const double *a = registers + (size_t)instruction->a * width, *b = registers + (size_t)instruction->b * width;
        const double *c = registers + (size_t)instruction->c * width;
        double *restrict result = registers + (size_t)instruction->result * width;
        switch (instruction->operation) {
            EACH(OP_ADD, a[i] + b[i]);
            EACH(OP_MULTIPLY, a[i] * b[i]);
            EACH(OP_CHAIN, a[i] == 0 || b[i] == 0 ? 0 : a[i] * b[i]);
            EACH(OP_RECIPROCAL, 1 / a[i]);
            EACH(OP_SQRT, sqrt(a[i]));
            EACH(OP_POWER, pow(a[i], b[i]));
            EACH(OP_EXP, exp(a[i]));
            EACH(OP_LN, log(a[i]));
            EACH(OP_SIN, sin(a[i]));
            EACH(OP_COS, cos(a[i]));
            EACH(OP_TAN, tan(a[i]));
            EACH(OP_SINH, sinh(a[i]));
            EACH(OP_COSH, cosh(a[i]));
            EACH(OP_TANH, tanh(a[i]));
            EACH(OP_ASIN, asin(a[i]));
            EACH(OP_ACOS, acos(a[i]));
            EACH(OP_ATAN, atan(a[i]));
            EACH(OP_ATAN2, atan2(a[i], b[i]));
            EACH(OP_ERF, error_function(a[i]));
            EACH(OP_JV, bessel(0, a[i], b[i]));
            EACH(OP_YV, bessel(1, a[i], b[i]));
            EACH(OP_ABS, fabs(a[i]));
            EACH(OP_MIN, a[i] < b[i] || a[i] != a[i] ? a[i] : b[i]);
            EACH(OP_MAX, a[i] > b[i] || a[i] != a[i] ? a[i] : b[i]);
            EACH(OP_LESS, a[i] < b[i]);
            EACH(OP_EQUAL, a[i] == b[i]);
            EACH(OP_WHERE, a[i] != 0 ? b[i] : c[i]);
        }
    }
}

#undef EACH

#endif
