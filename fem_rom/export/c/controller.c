/* The evaluator behind the functions that a controller calls. */
#include "controller.h"

#include "evaluator.h"

int exported_start(exported_run *run, const double *parameters, const double *inputs) {
    return start_run(the_model(), run->memory, parameters, inputs);
}

int exported_step(exported_run *run, const double *inputs) { return make_step(the_model(), run->memory, inputs); }

int exported_outputs(exported_run *run, double *outputs) { return get_outputs(the_model(), run->memory, outputs); }

double exported_time(const exported_run *run) { return time_after(the_model(), run->memory[AT_STEPS]); }

const char *exported_message(int status) { return message_of(status); }
