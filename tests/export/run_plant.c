/* Reads a number of steps, the parameters, the first inputs and those of each step. Prints the outputs after each. */
#include <stdio.h>
#include <stdlib.h>

#include "plant.h"

static void read_numbers(int count, double *numbers) {
    for (int i = 0; i < count; i++)
        if (scanf("%lf", numbers + i) != 1) exit(1);
}

static void show(plant_run *run, int status) {
    double outputs[PLANT_OUTPUTS + 1];
    if (!status) status = plant_outputs(run, outputs);
    for (int i = 0; !status && i < PLANT_OUTPUTS; i++) printf("%.17g ", outputs[i]);
    puts(status ? plant_message(status) : "");
}

int main(void) {
    plant_run *run = malloc(sizeof *run); /* on the heap, where the sanitizer fills it with rubbish and guards it */
    double steps, parameters[PLANT_PARAMETERS + 1], inputs[PLANT_INPUTS + 1];
    read_numbers(1, &steps);
    read_numbers(PLANT_PARAMETERS, parameters);
    read_numbers(PLANT_INPUTS, inputs);
    show(run, plant_start(run, parameters, inputs));
    for (int step = 0; step < steps; step++) {
        read_numbers(PLANT_INPUTS, inputs);
        show(run, plant_step(run, inputs));
    }
    free(run);
    return 0;
}
