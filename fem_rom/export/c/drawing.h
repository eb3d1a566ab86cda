/* The tables from which a web page computes its fields. All results go into one `store` of numbers that the page owns.
 */
#ifndef FEM_ROM_DRAWING_H
#define FEM_ROM_DRAWING_H

#include "model.h"

/* A sum of `count` vectors of whole numbers, which the page holds. A complex field has two such sums, its `parts`.
 * The weights are `mix` times the sources: the variables with those numbers, or else the coordinates. */
typedef struct {
    int target, length, count, parts, source_count, is_of_coordinates;
    const int *sources;
    const double *mix; /* (count * parts) by sources */
} Expansion;

/* A derived field, as a program that gives its values in one cell. Input k is read from the store: at `offsets[k]`,
 * plus the number of the cell's node `nodes[k]`; or plus that of the cell, if the node is -1. */
typedef struct {
    int target, cell_count, node_count;
    const int *offsets, *nodes;
    Program program;
} CellFormula;

/* There is one for each piece of the box. */
typedef struct {
    const Expansion *expansions;
    const CellFormula *formulas;
} Drawing;

LOCAL const Drawing *the_drawings(void);

#endif
