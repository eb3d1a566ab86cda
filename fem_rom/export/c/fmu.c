/* The functions of FMI 2.0 for co-simulation. A value reference is the variable's place in the model's table. */
#include <stdlib.h>
#include <string.h>

#include "instance.h"

static size_t saved_bytes(const Instance *instance) {
    return state_bytes(instance->model, state_size(instance->model));
}

static FmiStatus require_phase(const Instance *instance, Phase phase, const char *function) {
    if (!instance) return FMI_ERROR;
    if (instance->state->phase == phase) return FMI_OK;
    RETURN_REPORTED(instance, FMI_ERROR, "%s was called out of the order that FMI prescribes.", function);
}

static FmiStatus refuse(const Instance *instance, const char *what) {
    if (!instance) return FMI_ERROR;
    RETURN_REPORTED(instance, FMI_ERROR, "This FMU has no %s.", what);
}

FMI_EXPORT const char *FMI_NAME(fmi2GetTypesPlatform)(void) { return "default"; }

FMI_EXPORT const char *FMI_NAME(fmi2GetVersion)(void) { return "2.0"; }

FMI_EXPORT FmiStatus FMI_NAME(fmi2Reset)(Instance *instance) {
    if (!instance) return FMI_ERROR;
    const Model *model = instance->model;
    State *state = instance->state;
    memset(state, 0, saved_bytes(instance));
    memcpy(state->fingerprint, model->fingerprint, strlen(model->fingerprint));
    state->start_time = state->time = model->origin;
    for (size_t i = 0; i < settable_count(model); i++) state->numbers[i] = model->variables[i].start;
    return FMI_OK;
}

FMI_EXPORT void FMI_NAME(fmi2FreeInstance)(Instance *instance) { free(instance); }

FMI_EXPORT Instance *FMI_NAME(fmi2Instantiate)(const char *name, int type, const char *guid, const char *resources,
                                               const FmiCallbacks *callbacks, int is_visible, int logs) {
    (void)resources, (void)is_visible, (void)logs;
    if (!callbacks || !name) return NULL;
    const Model *model = the_model();
    Instance first = {model, *callbacks, (char *)name, NULL};
    /* One block holds the instance, its state and its name. */
    size_t head = (sizeof(Instance) / sizeof(double) + 1) * sizeof(double),
           bytes = state_bytes(model, memory_size(model));
    const char *fault = "There is not enough memory for this FMU.";
    char *block = NULL;
    if (type != FMI_CO_SIMULATION)
        fault = "This FMU is for co-simulation, and not for model exchange.";
    else if (!guid || strcmp(guid, model->fingerprint) != 0)
        fault = "The GUID is not that of this binary, so the model description belongs to another export.";
    else
        block = calloc(1, head + bytes + strlen(name) + 1);
    if (!block) {
        report(&first, FMI_ERROR, fault);
        return NULL;
    }
    first.state = (State *)(void *)(block + head);
    first.name = memcpy(block + head + bytes, name, strlen(name));
    FMI_NAME(fmi2Reset)(&first);
    return memcpy(block, &first, sizeof first);
}

/* Warnings and errors are always logged, and there are no other messages. */
FMI_EXPORT FmiStatus FMI_NAME(fmi2SetDebugLogging)(Instance *instance, int logs, size_t count,
                                                   const char *const *categories) {
    (void)logs, (void)count, (void)categories;
    return instance ? FMI_OK : FMI_ERROR;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2SetupExperiment)(Instance *instance, int has_tolerance, double tolerance,
                                                   double start_time, int has_stop_time, double stop_time) {
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    if (require_phase(instance, INSTANTIATED, "fmi2SetupExperiment") != FMI_OK) return FMI_ERROR;
    if (!is_finite(start_time)) return report(instance, FMI_ERROR, "The start time is not finite.");
    const Model *model = instance->model;
    instance->state->start_time = instance->state->time = start_time;
    if (!model->is_timed || fabs(start_time - model->origin) <= ON_THE_STEP * model->last_size) return FMI_OK;
    RETURN_REPORTED(instance, FMI_WARNING,
                    "The model's data depend on its time, which begins at %.15g. Its run is shifted to begin at %.15g.",
                    model->origin, start_time);
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2EnterInitializationMode)(Instance *instance) {
    if (require_phase(instance, INSTANTIATED, "fmi2EnterInitializationMode") != FMI_OK) return FMI_ERROR;
    instance->state->phase = INITIALIZING;
    return FMI_OK;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2ExitInitializationMode)(Instance *instance) {
    if (require_phase(instance, INITIALIZING, "fmi2ExitInitializationMode") != FMI_OK) return FMI_ERROR;
    if (ensure_started(instance) != FMI_OK) return FMI_ERROR;
    instance->state->phase = STEPPING;
    return FMI_OK;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2Terminate)(Instance *instance) {
    if (!instance) return FMI_ERROR;
    instance->state->phase = TERMINATED;
    return FMI_OK;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2GetReal)(Instance *instance, const unsigned *references, size_t count,
                                           double *values) {
    if (!instance) return FMI_ERROR;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= variable_count(instance->model))
            RETURN_REPORTED(instance, FMI_ERROR, "No variable has the value reference %u.", references[i]);
        if (references[i] >= settable_count(instance->model) && ensure_output(instance, references[i]) != FMI_OK)
            return FMI_ERROR;
        values[i] = instance->state->numbers[references[i]];
    }
    return FMI_OK;
}

/* If one value is refused, none is set. */
FMI_EXPORT FmiStatus FMI_NAME(fmi2SetReal)(Instance *instance, const unsigned *references, size_t count,
                                           const double *values) {
    if (!instance) return FMI_ERROR;
    State *state = instance->state;
    int is_running = instance->model->step_count && state->phase >= STEPPING;
    for (size_t i = 0; i < count; i++)
        if (check_settable(instance, references[i], values[i]) != FMI_OK) return FMI_ERROR;
    for (size_t i = 0; i < count; i++) {
        if (!is_running && state->numbers[references[i]] != values[i]) state->is_started = 0;
        state->numbers[references[i]] = values[i];
    }
    return FMI_OK;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2DoStep)(Instance *instance, double time, double size, int keeps_states) {
    (void)keeps_states;
    if (require_phase(instance, STEPPING, "fmi2DoStep") != FMI_OK) return FMI_ERROR;
    const Model *model = instance->model;
    State *state = instance->state;
    if (!(size >= 0) || !is_finite(time + size))
        RETURN_REPORTED(instance, FMI_ERROR, "A step of the size %.15g from the time %.15g is not valid.", size, time);
    if (!model->step_count) {
        state->time = time + size;
        return ensure_started(instance);
    }
    if (fabs(time - state->time) > 1e-3 * model->last_size + 1e-12 * fabs(time))
        RETURN_REPORTED(
            instance, FMI_ERROR,
            "The step begins at the time %.15g, but the FMU is at %.15g. To go back, restore a saved state.", time,
            state->time);
    if (advance_to(instance, time + size) != FMI_OK) return FMI_ERROR;
    if (!model->is_limited || state->has_warned || memory_of(instance)[AT_STEPS] <= model->step_count) return FMI_OK;
    state->has_warned = 1;
    RETURN_REPORTED(
        instance, FMI_WARNING,
        "The model's error is known only for the %d steps that it was built for. This run goes beyond them.",
        model->step_count);
}

/* Copy a state's bytes into `*to`, for which room is made if it is NULL. */
static FmiStatus copy_state(const Instance *instance, const void *from, void **to) {
    if (!*to) *to = malloc(saved_bytes(instance));
    if (!*to) return report(instance, FMI_ERROR, "There is not enough memory to save the state.");
    memcpy(*to, from, saved_bytes(instance));
    return FMI_OK;
}

static FmiStatus check_state(const Instance *instance, const void *saved, size_t size) {
    if (!instance) return FMI_ERROR;
    if (saved && size == saved_bytes(instance) && !memcmp(saved, instance->state, sizeof instance->state->fingerprint))
        return FMI_OK;
    return report(instance, FMI_ERROR, "This is not a whole state of this FMU.");
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2GetFMUstate)(Instance *instance, void **saved) {
    return instance && saved ? copy_state(instance, instance->state, saved) : FMI_ERROR;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2SetFMUstate)(Instance *instance, void *saved) {
    if (!instance || check_state(instance, saved, saved_bytes(instance)) != FMI_OK) return FMI_ERROR;
    memcpy(instance->state, saved, saved_bytes(instance));
    return FMI_OK;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2FreeFMUstate)(Instance *instance, void **saved) {
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return instance ? FMI_OK : FMI_ERROR;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2SerializedFMUstateSize)(Instance *instance, void *saved, size_t *size) {
    (void)saved;
    if (!instance) return FMI_ERROR;
    *size = saved_bytes(instance);
    return FMI_OK;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2SerializeFMUstate)(Instance *instance, void *saved, char *bytes, size_t size) {
    if (check_state(instance, saved, size) != FMI_OK) return FMI_ERROR;
    memcpy(bytes, saved, size);
    return FMI_OK;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2DeSerializeFMUstate)(Instance *instance, const char *bytes, size_t size,
                                                       void **saved) {
    if (check_state(instance, bytes, size) != FMI_OK) return FMI_ERROR;
    *saved = NULL;
    return copy_state(instance, bytes, saved);
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2GetRealStatus)(Instance *instance, int kind, double *value) {
    if (!instance || kind != FMI_LAST_SUCCESSFUL_TIME) return FMI_DISCARD;
    *value = instance->state->time;
    return FMI_OK;
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2GetBooleanStatus)(Instance *instance, int kind, int *value) {
    if (!instance || kind != FMI_TERMINATED) return FMI_DISCARD;
    *value = 0;
    return FMI_OK;
}

/* Every FMU must have the functions below, though its description says that it does not support them. */

#define NO_STATUS(name)                                                                                                \
    FMI_EXPORT FmiStatus FMI_NAME(name)(Instance * instance, int kind, void *value) {                                  \
        (void)instance, (void)kind, (void)value;                                                                       \
        return FMI_DISCARD;                                                                                            \
    }

#define NO_VARIABLES(name)                                                                                             \
    FMI_EXPORT FmiStatus FMI_NAME(name)(Instance * instance, const unsigned *references, size_t count, void *values) { \
        (void)references, (void)values;                                                                                \
        return count ? refuse(instance, "variables but real ones") : FMI_OK;                                           \
    }

#define NO_DERIVATIVES(name)                                                                                           \
    FMI_EXPORT FmiStatus FMI_NAME(name)(Instance * instance, const unsigned *references, size_t count,                 \
                                        const int *orders, void *to) {                                                 \
        (void)references, (void)orders, (void)to;                                                                      \
        return count ? refuse(instance, "derivatives by the time") : FMI_OK;                                           \
    }

NO_STATUS(fmi2GetStatus)
NO_STATUS(fmi2GetIntegerStatus)
NO_STATUS(fmi2GetStringStatus)
NO_VARIABLES(fmi2GetInteger)
NO_VARIABLES(fmi2GetBoolean)
NO_VARIABLES(fmi2GetString)
NO_VARIABLES(fmi2SetInteger)
NO_VARIABLES(fmi2SetBoolean)
NO_VARIABLES(fmi2SetString)
NO_DERIVATIVES(fmi2SetRealInputDerivatives)
NO_DERIVATIVES(fmi2GetRealOutputDerivatives)

FMI_EXPORT FmiStatus FMI_NAME(fmi2GetDirectionalDerivative)(Instance *instance, const unsigned *unknowns,
                                                            size_t unknown_count, const unsigned *knowns,
                                                            size_t known_count, const double *seeds, double *slopes) {
    (void)unknowns, (void)unknown_count, (void)knowns, (void)known_count, (void)seeds, (void)slopes;
    return refuse(instance, "directional derivatives");
}

FMI_EXPORT FmiStatus FMI_NAME(fmi2CancelStep)(Instance *instance) {
    return refuse(instance, "steps that can be cancelled");
}
