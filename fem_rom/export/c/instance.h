/* One instance of the FMU: its variables, its clock and its messages. */
#ifndef FEM_ROM_INSTANCE_H
#define FEM_ROM_INSTANCE_H

#include <stdio.h>

#include "evaluator.h"
#include "fmi.h"

enum { MESSAGE_LENGTH = 600 };

/* A communication point within this share of a step from the end of that step is taken to be there. */
static const double ON_THE_STEP = 1e-6;

typedef enum { INSTANTIATED, INITIALIZING, STEPPING, TERMINATED } Phase;

/* All that changes in an instance. It holds no pointer, so a copy of its bytes saves it. */
typedef struct {
    char fingerprint[40];
    Phase phase;
    int is_started, has_outputs, has_warned;
    double start_time, time; /* on the simulator's clock */
    double covered;          /* the time of the unfinished step over which the inputs have been averaged */
    double numbers[];        /* the variables, the inputs' means, and the evaluator's memory */
} State;

typedef struct {
    const Model *model;
    FmiCallbacks callbacks;
    char *name;
    State *state;
} Instance;

LOCAL size_t settable_count(const Model *model) { return (size_t)model->system.box.count + model->inputs.count; }

LOCAL size_t variable_count(const Model *model) { return settable_count(model) + model->output_count; }

/* Return the bytes of a state that holds so many numbers of the evaluator's memory. */
LOCAL size_t state_bytes(const Model *model, size_t memory) {
    return sizeof(State) + (variable_count(model) + model->inputs.count + memory) * sizeof(double);
}

LOCAL double *inputs_of(const Instance *instance) {
    return instance->state->numbers + instance->model->system.box.count;
}

LOCAL double *means_of(const Instance *instance) { return instance->state->numbers + variable_count(instance->model); }

LOCAL double *memory_of(const Instance *instance) { return means_of(instance) + instance->model->inputs.count; }

/* Log a warning or an error, and return its status. A logger reads % and # as codes, unless they are doubled. */
LOCAL FmiStatus report(const Instance *instance, FmiStatus status, const char *message) {
    char plain[2 * MESSAGE_LENGTH + 1];
    int length = 0;
    for (int i = 0; i < MESSAGE_LENGTH && message[i]; i++) {
        if (message[i] == '%' || message[i] == '#') plain[length++] = message[i];
        plain[length++] = message[i];
    }
    plain[length] = 0;
    const char *category = status == FMI_ERROR ? "logStatusError" : "logStatusWarning";
    if (instance->callbacks.log)
        instance->callbacks.log(instance->callbacks.environment, instance->name, status, category, plain);
    return status;
}

/* Format a message as printf does, and report it. */
#define RETURN_REPORTED(instance, status, ...)                                                                         \
    do {                                                                                                               \
        char message[MESSAGE_LENGTH + 1] = "";                                                                         \
        snprintf(message, MESSAGE_LENGTH, __VA_ARGS__);                                                                \
        return report(instance, status, message);                                                                      \
    } while (0)

LOCAL FmiStatus check_settable(const Instance *instance, unsigned reference, double value) {
    const Model *model = instance->model;
    if (reference >= settable_count(model))
        RETURN_REPORTED(instance, FMI_ERROR, "No parameter or input has the value reference %u.", reference);
    int is_input = (int)reference >= model->system.box.count,
        axis = (int)reference - is_input * model->system.box.count;
    const Box *box = is_input ? &model->inputs : &model->system.box;
    const char *name = model->variables[reference].name;
    if (!is_in_range(box, axis, value))
        RETURN_REPORTED(instance, FMI_ERROR, "The %s '%.400s' = %.15g is outside its range [%.15g, %.15g].",
                        is_input ? "input" : "parameter", name, value, box->lower[axis], box->upper[axis]);
    int is_running = model->step_count && instance->state->phase >= STEPPING;
    if (is_running && !is_input && value != instance->state->numbers[reference])
        RETURN_REPORTED(instance, FMI_ERROR,
                        "The parameter '%.400s' is fixed during a run. Reset the FMU to change it.", name);
    return FMI_OK;
}

/* Start the evaluator, unless it has been started with the present values. */
LOCAL FmiStatus ensure_started(const Instance *instance) {
    State *state = instance->state;
    if (state->is_started) return FMI_OK;
    Status status = start_run(instance->model, memory_of(instance), state->numbers, inputs_of(instance));
    state->is_started = status == DONE;
    state->has_outputs = 0;
    return status == DONE ? FMI_OK : report(instance, FMI_ERROR, message_of(status));
}

/* Compute the outputs, unless they are known. Only one that is asked for has to be finite. */
LOCAL FmiStatus ensure_output(const Instance *instance, unsigned reference) {
    State *state = instance->state;
    if (ensure_started(instance) != FMI_OK) return FMI_ERROR;
    if (!state->has_outputs)
        get_outputs(instance->model, memory_of(instance), state->numbers + settable_count(instance->model));
    state->has_outputs = 1;
    if (is_finite(state->numbers[reference])) return FMI_OK;
    RETURN_REPORTED(instance, FMI_ERROR, "The output '%.400s' has no finite value at the time %.15g.",
                    instance->model->variables[reference].name, state->time);
}

/* Hold the present inputs for some time, within the unfinished step. */
LOCAL void hold_inputs(const Instance *instance, double duration) {
    State *state = instance->state;
    double *means = means_of(instance), share = duration / (state->covered + duration);
    const double *inputs = inputs_of(instance);
    for (int i = 0; i < instance->model->inputs.count; i++)
        means[i] = state->covered > 0 ? means[i] + share * (inputs[i] - means[i]) : inputs[i];
    state->covered += duration;
}

/* Make each of the model's steps that ends by a time of the simulator, with the inputs' means over that step. */
LOCAL FmiStatus advance_to(const Instance *instance, double end) {
    const Model *model = instance->model;
    State *state = instance->state;
    double *memory = memory_of(instance), offset = state->start_time - model->origin;
    for (;;) {
        double first = time_after(model, memory[AT_STEPS]) + offset;
        double last = time_after(model, memory[AT_STEPS] + 1) + offset;
        double slack = ON_THE_STEP * (last - first) + 1e-15 * fabs(end);
        if (end < last - slack) {
            if (end > first + slack && end > state->time) hold_inputs(instance, end - larger(state->time, first));
            state->time = end;
            return FMI_OK;
        }
        hold_inputs(instance, last - (state->covered > 0 ? state->time : first));
        Status status = make_step(model, memory, means_of(instance));
        state->covered = 0;
        state->time = status == DONE ? last : first;
        state->has_outputs = 0;
        if (status != DONE)
            RETURN_REPORTED(instance, FMI_ERROR, "The step to the time %.15g fails. %s", last, message_of(status));
    }
}

#endif
