/* A reduced model that fem_rom has exported, for use in a program of your own.
 *
 * The source is C99. It needs only <math.h>, allocates nothing, and changes nothing but the run that it is given. Do
 * not compile it with -ffast-math, under which it cannot tell that a solution is not finite.
 *
 * The functions that return an int give 0 on success. Otherwise exported_message says what went wrong. */
#ifndef EXPORTED_H
#define EXPORTED_H

#include "numbers.h"

#ifdef __cplusplus
extern "C" {
#endif

/* One run of the model. It may be large, so make it static or allocate it. A copy goes on from the same step. */
typedef struct {
    double memory[EXPORTED_MEMORY];
} exported_run;

/* Solve a steady model, or put a time loop into its first state. Until a step, its outputs hold these inputs.
 * Where the model has no parameters or no inputs, those may be NULL. */
int exported_start(exported_run *run, const double *parameters, const double *inputs);

/* Make one step of a time loop, during which the inputs have these values. A step that fails changes nothing. */
int exported_step(exported_run *run, const double *inputs);

/* Fill an array of EXPORTED_OUTPUTS numbers with the outputs of the solution, or of the last step. */
int exported_outputs(exported_run *run, double *outputs);

/* Return the time at the end of the last step. */
double exported_time(const exported_run *run);

const char *exported_message(int status);

#ifdef __cplusplus
}
#endif

#endif
