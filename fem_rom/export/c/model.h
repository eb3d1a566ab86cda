/* A reduced model as constant tables, and the functions that the parts of the evaluator share.
 *
 * All numbers are real: a complex vector is its real part followed by its imaginary part. Matrices are stored column by
 * column. Nothing is allocated. A function that needs room takes it from `work`, and passes the rest on. */
#ifndef FEM_ROM_MODEL_H
#define FEM_ROM_MODEL_H

#include <math.h>
#include <stddef.h>

/* In one file with its tables, the evaluator exports no name, and the compiler drops the kinds that are not used. */
#if defined(FEM_ROM_SEPARATE_TABLES)
#define LOCAL
#elif defined(__GNUC__)
#define LOCAL static __attribute__((unused))
#else
#define LOCAL static
#endif

/* The number of quadrature points or cells that a program works on at once. */
enum { LANES = 32 };

typedef enum {
    DONE,
    PARAMETER_OUT_OF_RANGE,
    INPUT_OUT_OF_RANGE,
    NO_FINITE_SOLUTION,
    NOT_CONVERGED,
    TOO_FEW_MODES,
    NO_MORE_DATA,
    NO_FINITE_OUTPUT,
    NOT_STARTED,
    NO_TIME_LOOP
} Status;

typedef enum {
    OP_ADD,
    OP_MULTIPLY,
    OP_CHAIN, /* a product that is zero if either factor is, as the chain rule needs beside an infinite slope */
    OP_RECIPROCAL,
    OP_SQRT,
    OP_POWER,
    OP_EXP,
    OP_LN,
    OP_SIN,
    OP_COS,
    OP_TAN,
    OP_SINH,
    OP_COSH,
    OP_TANH,
    OP_ASIN,
    OP_ACOS,
    OP_ATAN,
    OP_ATAN2,
    OP_ERF,
    OP_JV,
    OP_YV,
    OP_ABS,
    OP_MIN,
    OP_MAX,
    OP_LESS,
    OP_EQUAL,
    OP_WHERE
} Operation;

typedef struct {
    Operation operation;
    int result, a, b, c; /* registers */
} Instruction;

/* Formulas as a list of instructions. The first registers hold the inputs, which the caller fills. Then come the
 * variables that are read from a scope, the constants, and the intermediate results. */
typedef struct {
    int input_count, read_count, constant_count, length, result_count, register_count;
    const int *reads;
    const double *constants;
    const Instruction *instructions;
    const int *results;
} Program;

typedef struct {
    int count;
    const double *lower, *upper;
    const int *is_wide; /* flags the ranges whose scale is logarithmic */
} Box;

/* `count` piecewise polynomials in one variable: a table of steps, or splines. They fill the variables from `first`. */
typedef struct {
    int first, count, axis, intervals, order;
    const double *borders, *origins; /* between the intervals; and of each one's polynomials */
    const double *coefficients;      /* (intervals, order, count), the highest power first */
} Table;

/* `count` tensor-product Chebyshev series. */
typedef struct {
    int first, count, dimension, size;
    const int *axes, *lengths;
    const double *lower, *upper;
    const double *coefficients; /* `size` numbers: (lengths..., count) */
} Series;

/* The coordinates of an earlier problem's model, at the variables `axes`. */
typedef struct {
    int first;
    const int *axes;
    const struct System *system;
} Earlier;

/* A way to compute variables. The program comes last, and its results go to the variables `targets`. */
typedef struct {
    int table_count, series_count, earlier_count;
    const Table *tables;
    const Series *series;
    const Earlier *earlier;
    Program program;
    const int *targets;
} Stage;

/* The variables of a run: the parameters, any inputs and time, and then all coefficients that follow from those. */
typedef struct {
    int size;
    Stage of_parameters, of_step;
} Scope;

/* A sum of `count` arrays of `size` numbers, whose weights are variables. */
typedef struct {
    int count, size;
    const int *weights;
    const double *terms;
} Sum;

/* A nonlinear integral on `blocks` of LANES points. Its programs' inputs are the operands, and then the data. The first
 * `own_count` operands are of the solution, and the others of the states `recalled`. */
typedef struct {
    int blocks, operand_count, own_count, column_count, row_count;
    const int *recalled;
    const int *columns, *rows; /* the coordinates that are read, and the equations that are entered */
    const double *operands;    /* (blocks, operands, columns, LANES) */
    const double *data;        /* (blocks, data, LANES) */
    const double *tests;       /* (blocks, fluxes, LANES, rows) */
    Program fluxes, slopes;    /* the slopes are those of each flux by each own operand */
} Cubature;

/* The program's inputs are a mode's eigenvalue, linear and quadratic forms in the coordinates, and integrals. */
typedef struct {
    int linear_count, quadratic_count, cubature_count;
    const double *linear, *quadratic; /* (count, rank) and (count, rank, rank) */
    const Cubature *cubatures;
    Program program;
} Outputs;

/* The memory of a run: its variables, its coordinates, and what its kind of system keeps from one call to the next. */
typedef struct {
    const struct Piece *piece;
    double *values, *y, *kept, *work;
} Run;

/* The reduced system that holds on one part of the box. `system` is one of the kinds below. */
typedef struct Piece {
    int rank, offset; /* of its coordinates, among those of all pieces */
    Scope scope;
    const void *system;
    Status (*start)(Run run); /* solves a steady system, or puts a loop into its first state */
    Status (*step)(Run run);  /* NULL unless the system is a time loop */
    Outputs outputs;
} Piece;

typedef struct System {
    Box box;
    int rank, piece_count;
    const double *bounds; /* (pieces, 2, parameters) */
    const Piece *pieces;
} System;

/* A steady linear system. With more rows than unknowns it is solved by least squares. */
typedef struct {
    int rows;
    Sum matrix, load;
} Projected;

typedef struct {
    Projected affine;
    int cubature_count;
    const Cubature *cubatures;
    double least_norm; /* below this norm, a change of the coordinates is not relative to them */
} Residual;

/* A steady nonlinear system, with the solutions `starts` at some `points`, and the weights that interpolate them. */
typedef struct {
    Residual residual;
    Box box;
    int start_count, has_first_sign;
    const double *points, *places, *starts, *interpolant; /* the places are the points on the box's scale */
    double first_sign;                                    /* of the Jacobian's determinant at the first start */
} Nonlinear;

/* A time loop. A linear one has no cubatures. `parts` is 2 if the coordinates are complex, and otherwise 1. */
typedef struct {
    Residual residual;
    int state_count, parts, changes; /* `changes` tells whether the matrices may differ from step to step */
    const int *recalls;              /* (states, terms): the weight of each term on each state, in the load */
    const int *updates;              /* (states * parts, (states + 1) * parts) */
    const Sum *initial;              /* one for each state */
    const double *typical;           /* a solution from which Newton's method may start */
    double accuracy;
} Loop;

/* A symmetric pencil, of which the `count` lowest pairs over `above` are wanted. Its anchors give them their signs. */
typedef struct {
    Sum stiffness, mass;
    Box box;
    int parts, count, guards, rigid, has_above;
    int chosen; /* the one mode that is given, or -1 for all */
    double above, shift, closeness;
    int anchor_count, shape_count;
    const double *places, *shapes; /* (anchors, parameters) and (anchors, shapes, rank) */
} Pencil;

typedef struct {
    const char *name;
    double start;
} Variable;

typedef struct {
    System system;
    Box inputs;
    int mode_count;   /* the solutions at one point: 1, unless the model is an eigenproblem's */
    int output_count; /* each output counts once for each mode */
    int has_eigenvalues;
    int step_count; /* of the loop as it was stated; 0 for a steady model */
    int has_tables; /* whether the loop has data for those steps only */
    int is_limited; /* whether its error is known for those steps only */
    int is_timed;   /* whether its steps depend on the time */
    double origin, last_size;
    const double *times;
    size_t values_size, y_size, kept_size, work_size;
    const Variable *variables; /* the parameters, the inputs and the outputs */
    const char *fingerprint;
} Model;

LOCAL const Model *the_model(void);

LOCAL Status start_expansion(Run run);
LOCAL Status start_projected(Run run);
LOCAL Status start_nonlinear(Run run);
LOCAL Status start_pencil(Run run);
LOCAL Status start_linear_loop(Run run);
LOCAL Status step_linear_loop(Run run);
LOCAL Status start_nonlinear_loop(Run run);
LOCAL Status step_nonlinear_loop(Run run);

#endif
