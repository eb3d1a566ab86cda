/* Steps an FMU as a system simulator does, with no Python between the calls: set the inputs, step, read one output. */
#include <stddef.h>

typedef int Transfer(void *instance, const unsigned *references, size_t count, double *values);
typedef int Step(void *instance, double time, double size, int keeps_states);

/* `references` are those of the inputs, and then that of the output. Return the last value of that. */
double run(void *instance, Transfer *set, Step *step, Transfer *get, const unsigned *references, int input_count,
           double *signals, int steps, double size) {
    double output = 0;
    for (int k = 0; k < steps; k++) {
        set(instance, references, input_count, signals + k * input_count);
        step(instance, k * size, size, 1);
        get(instance, references + input_count, 1, &output);
    }
    return output;
}
