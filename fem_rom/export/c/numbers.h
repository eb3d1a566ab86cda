/* An export puts the sizes of its own model here, and the place of each parameter, input and output in its array.
 * This file only lets the compiler and the linters read controller.c by itself. */
enum { EXPORTED_PARAMETERS = 0, EXPORTED_INPUTS = 0, EXPORTED_OUTPUTS = 0, EXPORTED_MEMORY = 2 };
