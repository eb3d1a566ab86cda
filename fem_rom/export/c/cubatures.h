/* Nonlinear integrals on a few quadrature points, and the reduced equations that hold them. */
#ifndef FEM_ROM_CUBATURES_H
#define FEM_ROM_CUBATURES_H

#include "programs.h"

/* The equations matrix * y - load + the sum of the cubatures = 0, at one point of the box or in one step. */
typedef struct {
    const Residual *residual;
    int rows, rank;
    const double *values, *matrix, *load;
    const double *recalled; /* the operands that the cubatures take of the states, one cubature after another */
} Equations;

LOCAL const double *operand_table(const Cubature *cubature, int block, int operand) {
    return cubature->operands + ((size_t)block * cubature->operand_count + operand) * cubature->column_count * LANES;
}

LOCAL const double *test_table(const Cubature *cubature, int block, int flux) {
    return cubature->tests + ((size_t)block * cubature->fluxes.result_count + flux) * LANES * cubature->row_count;
}

LOCAL size_t recalled_size(const Cubature *cubature) {
    return (size_t)cubature->blocks * (cubature->operand_count - cubature->own_count) * LANES;
}

/* Take room for the operands of the states, which stay as they are during a step, and compute them. */
LOCAL const double *take_recalled(const Residual *residual, int rank, const double *states, double **work) {
    const double *first = *work;
    for (int c = 0; c < residual->cubature_count; c++) {
        const Cubature *cubature = residual->cubatures + c;
        int count = cubature->operand_count - cubature->own_count;
        double *operands = take(work, recalled_size(cubature)), *read = *work;
        for (int k = 0; k < count; k++) {
            gather(cubature->column_count, cubature->columns, states + cubature->recalled[k] * rank, read);
            for (int block = 0; block < cubature->blocks; block++) {
                const double *table = operand_table(cubature, block, cubature->own_count + k);
                times(LANES, cubature->column_count, table, read, operands + ((size_t)block * count + k) * LANES);
            }
        }
    }
    return first;
}

/* Run the program of the fluxes, or that of their slopes, on one block of points. */
LOCAL void on_block(const Cubature *cubature, const Program *program, int block, const double *read,
                    const double *recalled, double *registers) {
    size_t of_states = (size_t)(cubature->operand_count - cubature->own_count) * LANES;
    size_t of_data = (size_t)(program->input_count - cubature->operand_count) * LANES;
    for (int k = 0; k < cubature->own_count; k++)
        times(LANES, cubature->column_count, operand_table(cubature, block, k), read, registers + k * LANES);
    copy(of_states, recalled + block * of_states, registers + cubature->own_count * LANES);
    copy(of_data, cubature->data + block * of_data, registers + cubature->operand_count * LANES);
    execute(program, registers, LANES);
}

LOCAL void add_integrals(const Cubature *cubature, const double *values, const double *y, const double *recalled,
                         double *result, double *work) {
    const Program *program = &cubature->fluxes;
    int rows = cubature->row_count;
    double *read = take(&work, cubature->column_count), *sums = take(&work, rows);
    double *registers = take_registers(program, values, LANES, &work);
    gather(cubature->column_count, cubature->columns, y, read);
    fill(rows, 0, sums);
    for (int block = 0; block < cubature->blocks; block++) {
        on_block(cubature, program, block, read, recalled, registers);
        for (int f = 0; f < program->result_count; f++)
            add_columns(LANES, rows, 1, result_of(program, f, registers, LANES), test_table(cubature, block, f), rows,
                        sums);
    }
    for (int i = 0; i < rows; i++) result[cubature->rows[i]] += sums[i];
}

/* Find how one flux changes with each coordinate on a block of points, from its slopes by the operands. */
LOCAL void flux_changes(const Cubature *cubature, int block, int flux, const double *registers,
                        double *restrict changes) {
    fill((size_t)cubature->column_count * LANES, 0, changes);
    for (int k = 0; k < cubature->own_count; k++) {
        const double *slopes = result_of(&cubature->slopes, flux * cubature->own_count + k, registers, LANES);
        const double *table = operand_table(cubature, block, k);
        for (int j = 0; j < cubature->column_count; j++)
            for (int i = 0; i < LANES; i++) changes[j * LANES + i] += slopes[i] * table[j * LANES + i];
    }
}

LOCAL void add_slopes(const Cubature *cubature, const Equations *equations, const double *y, const double *recalled,
                      double *jacobian, double *work) {
    int rows = cubature->row_count, columns = cubature->column_count;
    double *read = take(&work, columns), *sums = take(&work, (size_t)rows * columns);
    double *changes = take(&work, (size_t)columns * LANES);
    double *registers = take_registers(&cubature->slopes, equations->values, LANES, &work);
    gather(columns, cubature->columns, y, read);
    fill((size_t)rows * columns, 0, sums);
    for (int block = 0; block < cubature->blocks; block++) {
        on_block(cubature, &cubature->slopes, block, read, recalled, registers);
        for (int f = 0; f < cubature->fluxes.result_count; f++) {
            flux_changes(cubature, block, f, registers, changes);
            for (int j = 0; j < columns; j++)
                add_columns(LANES, rows, 1, changes + j * LANES, test_table(cubature, block, f), rows, sums + j * rows);
        }
    }
    for (int j = 0; j < columns; j++)
        for (int i = 0; i < rows; i++)
            jacobian[(size_t)cubature->columns[j] * equations->rows + cubature->rows[i]] += sums[j * rows + i];
}

LOCAL void residual_at(const Equations *equations, const double *y, double *result, double *work) {
    const double *recalled = equations->recalled;
    times(equations->rows, equations->rank, equations->matrix, y, result);
    plus(equations->rows, result, -1, equations->load, result);
    for (int c = 0; c < equations->residual->cubature_count; c++) {
        const Cubature *cubature = equations->residual->cubatures + c;
        add_integrals(cubature, equations->values, y, recalled, result, work);
        recalled += recalled_size(cubature);
    }
}

LOCAL void jacobian_at(const Equations *equations, const double *y, double *result, double *work) {
    const double *recalled = equations->recalled;
    copy((size_t)equations->rows * equations->rank, equations->matrix, result);
    for (int c = 0; c < equations->residual->cubature_count; c++) {
        const Cubature *cubature = equations->residual->cubatures + c;
        add_slopes(cubature, equations, y, recalled, result, work);
        recalled += recalled_size(cubature);
    }
}

#endif
