/* The functions that a web page calls in WebAssembly. The page lays out the memory, and passes addresses. */
#include "drawing.h"
#include "evaluator.h"

#ifdef __wasm__
#define FOR_PAGE(name) __attribute__((export_name(#name))) name
#else
#define FOR_PAGE(name) name
#endif

enum { STRETCH = 2048 }; /* the entries of a field that stay in the cache while all vectors are added to them */

size_t FOR_PAGE(memorySize)(void) { return memory_size(the_model()); }

const char *FOR_PAGE(message)(int status) { return message_of(status); }

int FOR_PAGE(start)(double *memory, const double *parameters, const double *inputs) {
    return start_run(the_model(), memory, parameters, inputs);
}

int FOR_PAGE(makeStep)(double *memory, const double *inputs) { return make_step(the_model(), memory, inputs); }

int FOR_PAGE(outputs)(double *memory, double *results) { return get_outputs(the_model(), memory, results); }

int FOR_PAGE(pieceNumber)(const double *memory) { return (int)memory[AT_PIECE] - 1; }

int FOR_PAGE(rankOf)(double *memory) { return run_in(the_model(), memory).piece->rank; }

const double *FOR_PAGE(coordinates)(double *memory) { return run_in(the_model(), memory).y; }

/* Give the variables their values in an earlier step, so that it can be drawn. The run can still go on. */
void FOR_PAGE(revisit)(double *memory, int step) {
    set_time(the_model(), run_in(the_model(), memory), time_after(the_model(), step + 1));
}

static void add_vectors(int count, int length, const double *weights, const int *vectors, size_t stride,
                        double *restrict sum) {
    int j = 0;
    for (; j + 4 <= count; j += 4) {
        const int *a = vectors + j * stride, *b = a + stride, *c = b + stride, *d = c + stride;
        double wa = weights[j], wb = weights[j + 1], wc = weights[j + 2], wd = weights[j + 3];
        for (int i = 0; i < length; i++) sum[i] += (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i]);
    }
    for (; j < count; j++)
        for (int i = 0; i < length; i++) sum[i] += weights[j] * vectors[j * stride + i];
}

/* Add an expansion to its place in the store. */
void FOR_PAGE(expand)(double *memory, int number, const int *vectors, const double *y, double *store) {
    Run run = run_in(the_model(), memory);
    const Expansion *expansion = the_drawings()[(int)memory[AT_PIECE] - 1].expansions + number;
    int count = expansion->count, length = expansion->length;
    double *weights = take(&run.work, (size_t)count * expansion->parts);
    if (!expansion->is_of_coordinates) gather(expansion->source_count, expansion->sources, run.values, run.work);
    times(count * expansion->parts, expansion->source_count, expansion->mix,
          expansion->is_of_coordinates ? y : run.work, weights);
    for (int first = 0; first < length; first += STRETCH)
        for (int part = 0; part < expansion->parts; part++)
            add_vectors(count, (int)smaller(STRETCH, length - first), weights + part * count, vectors + first, length,
                        store + expansion->target + (size_t)part * length + first);
}

/* Evaluate a derived field. Each result of its program fills a stretch of the store, with a number for each cell. */
void FOR_PAGE(derive)(double *memory, int number, const int *cells, double *store) {
    Run run = run_in(the_model(), memory);
    const CellFormula *formula = the_drawings()[(int)memory[AT_PIECE] - 1].formulas + number;
    const Program *program = &formula->program;
    double *registers = take_registers(program, run.values, LANES, &run.work);
    for (int first = 0; first < formula->cell_count; first += LANES) {
        int count = (int)smaller(LANES, formula->cell_count - first);
        for (int k = 0; k < program->input_count; k++) {
            const double *source = store + formula->offsets[k];
            int node = formula->nodes[k];
            for (int i = 0, cell = first; i < count; i++, cell++)
                registers[k * LANES + i] = source[node < 0 ? cell : cells[cell * formula->node_count + node]];
        }
        execute(program, registers, LANES);
        for (int k = 0; k < program->result_count; k++)
            copy(count, result_of(program, k, registers, LANES),
                 store + formula->target + (size_t)k * formula->cell_count + first);
    }
}
