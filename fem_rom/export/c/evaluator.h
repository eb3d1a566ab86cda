/* The evaluator of a reduced model, which the FMU, the web page and the controller's source all call.
 *
 * All that changes is in a `memory` of numbers that the caller owns, and that holds no pointer. A copy of its first
 * `state_size` numbers saves a run, and runs with their own memories share nothing. */
#ifndef FEM_ROM_EVALUATOR_H
#define FEM_ROM_EVALUATOR_H

#include "linear_loop.h"
#include "modes.h"
#include "nonlinear.h"
#include "nonlinear_loop.h"
#include "steady.h"

/* The first numbers of a memory: its piece's number, counted from 1 and 0 before a start; and the steps made. */
enum { AT_PIECE, AT_STEPS, AT_VALUES };

LOCAL size_t state_size(const Model *model) {
    return AT_VALUES + model->values_size + model->y_size + model->kept_size;
}

LOCAL size_t memory_size(const Model *model) { return state_size(model) + model->work_size; }

LOCAL Run run_in(const Model *model, double *memory) {
    double *values = memory + AT_VALUES, *y = values + model->values_size, *kept = y + model->y_size;
    Run run = {model->system.pieces + (int)memory[AT_PIECE] - 1, values, y, kept, kept + model->kept_size};
    return run;
}

LOCAL const char *message_of(int status) {
    switch (status) {
    case DONE: return "Done.";
    case PARAMETER_OUT_OF_RANGE: return "A parameter is outside its range.";
    case INPUT_OUT_OF_RANGE: return "An input is outside its range.";
    case NO_FINITE_SOLUTION: return "The model has no finite solution here: its matrix is singular, or it is unstable.";
    case NOT_CONVERGED: return "Newton's method fails in the model here. The problem may jump, fold or blow up.";
    case TOO_FEW_MODES: return "The model does not have all of its eigenvalues here.";
    case NO_MORE_DATA: return "The model's time loop has data for no further step.";
    case NO_FINITE_OUTPUT: return "An output has no finite value here.";
    case NOT_STARTED: return "The model has not been started, or its start has failed.";
    case NO_TIME_LOOP: return "The model is steady, and makes no steps.";
    default: return "There is no such status.";
    }
}

/* Arithmetic on the ends of a range may land a few units of rounding beyond them. NaN is in no range. */
LOCAL int is_in_range(const Box *box, int axis, double value) {
    double lower = box->lower[axis], upper = box->upper[axis], slack = 1e-15 * larger(fabs(lower), fabs(upper));
    return value >= lower - slack && value <= upper + slack;
}

LOCAL int is_in_box(const Box *box, const double *point) {
    for (int i = 0; i < box->count; i++)
        if (!is_in_range(box, i, point[i])) return 0;
    return 1;
}

LOCAL void copy_into_box(const Box *box, const double *point, double *to) {
    for (int i = 0; i < box->count; i++) to[i] = clipped(point[i], box->lower[i], box->upper[i]);
}

/* Return the time after some steps. Those beyond the stated ones have the size of the last. */
LOCAL double time_after(const Model *model, double steps) {
    if (steps == 0) return model->origin;
    if (steps <= model->step_count) return model->times[(int)steps - 1];
    return model->times[model->step_count - 1] + model->last_size * (steps - model->step_count);
}

/* Give a run's variables their values for a time, and for the inputs that they hold. */
LOCAL void set_time(const Model *model, Run run, double time) {
    run.values[model->system.box.count + model->inputs.count] = time;
    compute(&run.piece->scope.of_step, run.values, run.work);
}

/* Solve a steady model, or put a time loop into its first state. Until a step, its outputs hold these `inputs`. */
LOCAL Status start_run(const Model *model, double *memory, const double *parameters, const double *inputs) {
    const System *system = &model->system;
    memory[AT_PIECE] = 0;
    if (!is_in_box(&system->box, parameters)) return PARAMETER_OUT_OF_RANGE;
    if (!is_in_box(&model->inputs, inputs)) return INPUT_OUT_OF_RANGE;
    fill(state_size(model), 0, memory);
    copy_into_box(&system->box, parameters, memory + AT_VALUES);
    copy_into_box(&model->inputs, inputs, memory + AT_VALUES + system->box.count);
    memory[AT_PIECE] = (double)(piece_at(system, memory + AT_VALUES) - system->pieces + 1);
    Run run = run_in(model, memory);
    compute(&run.piece->scope.of_parameters, run.values, run.work);
    if (model->step_count) set_time(model, run, time_after(model, 1));
    Status status = run.piece->start(run);
    if (model->step_count) set_time(model, run, model->origin);
    if (status != DONE) memory[AT_PIECE] = 0;
    return status;
}

/* Make one step, during which the inputs have these values. A step that fails leaves the run where it was. */
LOCAL Status make_step(const Model *model, double *memory, const double *inputs) {
    if (!model->step_count) return NO_TIME_LOOP;
    if (memory[AT_PIECE] == 0) return NOT_STARTED;
    if (!is_in_box(&model->inputs, inputs)) return INPUT_OUT_OF_RANGE;
    if (model->has_tables && memory[AT_STEPS] >= model->step_count) return NO_MORE_DATA;
    Run run = run_in(model, memory);
    double *present = run.values + model->system.box.count, *before = take(&run.work, model->inputs.count);
    copy(model->inputs.count, present, before);
    copy_into_box(&model->inputs, inputs, present);
    set_time(model, run, time_after(model, memory[AT_STEPS] + 1));
    Status status = run.piece->step(run);
    if (status == DONE) {
        memory[AT_STEPS] += 1;
    } else {
        copy(model->inputs.count, before, present);
        set_time(model, run, time_after(model, memory[AT_STEPS]));
    }
    return status;
}

/* Fill the inputs of the outputs' program, but for the eigenvalue, from one solution's coordinates. */
LOCAL void read_solution(Run run, const double *y, double *readings) {
    const Outputs *outputs = &run.piece->outputs;
    int rank = run.piece->rank;
    for (int k = 0; k < outputs->linear_count; k++) *readings++ = dot(rank, outputs->linear + (size_t)k * rank, y);
    for (int k = 0; k < outputs->quadratic_count; k++) {
        times(rank, rank, outputs->quadratic + (size_t)k * rank * rank, y, run.work);
        *readings++ = dot(rank, run.work, y);
    }
    fill(outputs->cubature_count, 0, readings);
    for (int k = 0; k < outputs->cubature_count; k++)
        add_integrals(outputs->cubatures + k, run.values, y, y, readings + k, run.work);
}

/* Compute all outputs. For an eigenproblem, the first one's values for all modes come first. */
LOCAL Status get_outputs(const Model *model, double *memory, double *outputs) {
    if (memory[AT_PIECE] == 0) return NOT_STARTED;
    Run run = run_in(model, memory);
    const Program *program = &run.piece->outputs.program;
    double *registers = take_registers(program, run.values, 1, &run.work);
    for (int mode = 0; mode < model->mode_count; mode++) {
        registers[0] = model->has_eigenvalues ? run.kept[mode] : 0;
        read_solution(run, run.y + (size_t)mode * run.piece->rank, registers + 1);
        execute(program, registers, 1);
        for (int k = 0; k < program->result_count; k++)
            outputs[k * model->mode_count + mode] = *result_of(program, k, registers, 1);
    }
    return are_finite(model->output_count, outputs) ? DONE : NO_FINITE_OUTPUT;
}

#endif
