/* Products of compressed sparse rows, which form and apply the effects' normal equations. See sparse.py. */
#include "arguments.h"

typedef struct { int32_t *starts, *columns; double *values; Size rows, entries; Table dense; } Sparse;

#define RUN 128 /* rows whose sums are kept apart at first, since a long run of equal terms rounds alike */

/* From (starts, columns, values). Values of None stand for ones. */
static Sparse sparse_of(Call *call, PyObject *parts, bool writable) {
    Sparse matrix = {.rows = ANY, .entries = ANY};
    PyObject *starts, *columns, *values;
    if (!UNPACK(call, parts, "OOO", &starts, &columns, &values)) return matrix;
    matrix.starts = vector_of(call, starts, INT32, &matrix.rows, writable);
    matrix.columns = vector_of(call, columns, INT32, &matrix.entries, writable);
    if (writable || values != Py_None) matrix.values = vector_of(call, values, FLOAT64, &matrix.entries, writable);
    require(call, matrix.rows-- > 0, "A sparse matrix needs a start for each row, and an end.");
    return matrix;
}

/* Runs the next statement with each `entry` of a row. One that is out of range makes the function return false. */
#define FOR_EACH_ENTRY(matrix, row, entry) \
    for (int32_t entry = (matrix).starts[row], end_##entry = (matrix).starts[(row) + 1]; entry < end_##entry; entry++) \
        if (outside(entry, (matrix).entries)) return false; \
        else

/* Asks the cache for the rows of `right` that later entries of `left` will need: first their starts, then them. */
INLINE void fetch_ahead(Sparse left, Sparse right, Size entry) {
    int32_t soon = entry + 16 < left.entries ? left.columns[entry + 8] : -1;
    if (outside(soon, right.rows)) return;
    uintptr_t far = left.columns[entry + 16], near = right.starts[soon];
    __builtin_prefetch((void *)((uintptr_t)right.starts + 4 * far));
    __builtin_prefetch((void *)((uintptr_t)right.columns + 4 * near));
    if (right.values) __builtin_prefetch((void *)((uintptr_t)right.values + 8 * near));
}

/* Gustavson's (1978) method. `place` holds one more than the position of each column's latest entry. */
static bool sparse_product_loop(Sparse left, Sparse right, int32_t *place, Size width, Sparse out) {
    int32_t count = out.starts[0] = 0;
    for (Size row = 0; row < left.rows; out.starts[++row] = count) {
        int32_t start = count;
        FOR_EACH_ENTRY(left, row, a) {
            int32_t middle = left.columns[a];
            double factor = left.values ? left.values[a] : 1;
            if (outside(middle, right.rows)) return false;
            fetch_ahead(left, right, a);
            FOR_EACH_ENTRY(right, middle, b) {
                int32_t column = right.columns[b];
                double term = right.values ? factor * right.values[b] : factor;
                if (outside(column, width)) return false;
                if (place[column] > start) {
                    out.values[place[column] - 1] += term;
                    continue;
                }
                if (count == out.entries) return false;
                out.columns[count] = column;
                out.values[count] = term;
                place[column] = ++count;
            }
        }
    }
    return true;
}

PyObject *sparse_product(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *first, *second, *target;
    Size width;
    if (!PyArg_ParseTuple(arguments, "OOnO", &first, &second, &width, &target)) return NULL;
    Call call = {0};
    Sparse left = sparse_of(&call, first, false), right = sparse_of(&call, second, false);
    Sparse out = sparse_of(&call, target, true);
    require(&call, out.rows == left.rows, "The product has the wrong number of rows.");
    int32_t *place = scratch(&call, width, sizeof(int32_t));
    WITHOUT_GIL(call, sparse_product_loop(left, right, place, width, out));
    return finish(&call, NULL);
}

/* From sparse rows, or from a dense table that has `width` columns. */
static Sparse matrix_of(Call *call, PyObject *given, Size width) {
    if (PyTuple_Check(given)) return sparse_of(call, given, false);
    Table dense = table_of(call, given, ANY, width, false);
    return (Sparse){.rows = dense.rows, .dense = dense};
}

/* Runs a statement with each `column` and `factor` in a row of either kind of matrix. */
#define FOR_EACH_TERM(matrix, row, width, ...) \
    for (Size column = 0; column < (matrix).dense.columns; column++) { \
        double factor = (matrix).dense.data[(row) * (matrix).dense.stride + column]; \
        __VA_ARGS__; \
    } \
    if ((matrix).starts) { \
        FOR_EACH_ENTRY(matrix, row, a) { \
            Size column = (matrix).columns[a]; \
            double factor = (matrix).values ? (matrix).values[a] : 1; \
            if (outside(column, width)) return false; \
            __VA_ARGS__; \
        } \
    }

/* Calls a function for the columns from j on, two quads at a time and then one, which it can keep in registers. */
#define IN_QUADS(columns, function, ...) \
    for (Size j = 0; j < (columns); j += 8) \
        if (!((columns) - j > 4 ? function(j, 2, __VA_ARGS__) : function(j, 1, __VA_ARGS__))) return false;

INLINE double inverse_total(const double *totals, Size row) {
    if (!totals) return 1;
    return totals[row] > 0 ? 1 / totals[row] : 0;
}

/* Returns the quad from column j on. It reads nothing past the last column, and the rest is filler. */
#define QUAD_OF(row, j, columns) \
    ((j) + 4 <= (columns) ? (Quad)QUAD((row) + (j)) \
                          : (Quad){(row)[j], (row)[(j) + ((j) + 1 < (columns))], (row)[(columns) - 1], 0})

INLINE bool subtract_row(Size j, int quads, Sparse matrix, Size row, Table dense, double inverse, Table out) {
    Quad sums[2] = {{0}};
    FOR_EACH_TERM(matrix, row, dense.rows, {
        for (int q = 0; q < quads; q++) sums[q] += factor * QUAD(dense.data + column * dense.stride + j + 4 * q);
    });
    double *target = out.data + row * out.stride;
    for (int q = 0; q < quads; q++, j += 4) {
        Quad left = (QUAD_OF(target, j, out.columns) - sums[q]) * inverse;
        if (j + 4 <= out.columns) QUAD(target + j) = left;
        else for (int c = 0; c < 3; c++) if (j + c < out.columns) target[j + c] = left[c];
    }
    return true;
}

VECTORISED static bool subtract_product_loop(Sparse matrix, Table dense, const double *totals, Table out) {
    for (Size row = 0; row < matrix.rows; row++)
        IN_QUADS(out.columns, subtract_row, matrix, row, dense, inverse_total(totals, row), out)
    return true;
}

PyObject *subtract_product(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *first, *second, *divisors, *target;
    if (!PyArg_ParseTuple(arguments, "OOOO", &first, &second, &divisors, &target)) return NULL;
    Call call = {0};
    Table out = table_of(&call, target, ANY, ANY, true);
    Table dense = table_of(&call, second, ANY, (out.columns + 3) / 4 * 4, false);
    Sparse matrix = matrix_of(&call, first, dense.rows);
    require(&call, matrix.rows == out.rows, "The product has the wrong number of rows.");
    const double *totals = values_of(&call, divisors, out.rows);
    WITHOUT_GIL(call, subtract_product_loop(matrix, dense, totals, out));
    return finish(&call, NULL);
}

INLINE bool spread_row(Size j, int quads, Sparse matrix, Size row, Table dense, double inverse, Table out) {
    Quad shares[2];
    for (int q = 0; q < quads; q++) {
        Quad given = QUAD_OF(dense.data + row * dense.stride, j + 4 * q, dense.columns);
        shares[q] = given * inverse;
        QUAD(out.data + (out.rows - 1) * out.stride + j + 4 * q) += given * shares[q];
    }
    FOR_EACH_TERM(matrix, row, out.rows - 1, {
        for (int q = 0; q < quads; q++) QUAD(out.data + column * out.stride + j + 4 * q) += factor * shares[q];
    });
    return true;
}

VECTORISED static bool transposed_loop(Sparse matrix, Table dense, const double *totals, Table run, Table out) {
    for (Size row = 0; row < matrix.rows; row++) {
        IN_QUADS(dense.columns, spread_row, matrix, row, dense, inverse_total(totals, row), run)
        if (run.data == out.data || ((row + 1) % RUN && row + 1 < matrix.rows)) continue;
        for (Size i = 0; i < out.rows; i++)
            for (Size j = 0; j < out.columns; j++) out.data[i * out.stride + j] += run.data[i * run.stride + j];
        memset(run.data, 0, run.rows * run.stride * 8);
    }
    return true;
}

/* A further, last row of `out` gains the squares of `dense` over the totals. */
PyObject *add_transposed_product(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *first, *second, *divisors, *target;
    if (!PyArg_ParseTuple(arguments, "OOOO", &first, &second, &divisors, &target)) return NULL;
    Call call = {0};
    Table dense = table_of(&call, second, ANY, ANY, false);
    Table out = table_of(&call, target, ANY, (dense.columns + 3) / 4 * 4, true), run = out;
    Sparse matrix = matrix_of(&call, first, out.rows - 1);
    require(&call, matrix.rows == dense.rows && out.rows > 0, "The product has the wrong number of rows.");
    const double *totals = values_of(&call, divisors, dense.rows);
    if (out.rows <= RUN) run = (Table){scratch(&call, out.rows * out.columns, 8), out.rows, out.columns, out.columns};
    WITHOUT_GIL(call, transposed_loop(matrix, dense, totals, run, out));
    return finish(&call, NULL);
}

/* Adds each pair of a row's entries once, so the product is the sum of this and its transpose. `out` holds the rows
 * from `first` on. */
static bool gram_loop(Sparse matrix, const double *totals, Size first, Table out) {
    for (Size row = 0; row < matrix.rows; row++) {
        double inverse = inverse_total(totals, row);
        FOR_EACH_ENTRY(matrix, row, b) {
            if (outside(matrix.columns[b], out.columns)) return false;
            if (outside(matrix.columns[b] - first, out.rows)) continue;
            double share = matrix.values ? matrix.values[b] * inverse : inverse;
            double *sums = out.data + (matrix.columns[b] - first) * out.stride;
            for (int32_t a = matrix.starts[row]; a < b; a++)
                sums[matrix.columns[a]] += matrix.values ? share * matrix.values[a] : share;
            sums[matrix.columns[b]] += (matrix.values ? share * matrix.values[b] : share) / 2;
        }
    }
    return true;
}

PyObject *add_gram(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *given, *divisors, *target;
    int first;
    if (!PyArg_ParseTuple(arguments, "OOiO", &given, &divisors, &first, &target)) return NULL;
    Call call = {0};
    Sparse matrix = sparse_of(&call, given, false);
    const double *totals = values_of(&call, divisors, matrix.rows);
    Table out = table_of(&call, target, ANY, ANY, true);
    WITHOUT_GIL(call, gram_loop(matrix, totals, first, out));
    return finish(&call, NULL);
}

/* Moore's (1959) shortest paths from all centres at once. A node waits in the circular queue at most once. */
static bool nearest_loop(Sparse graph, int32_t *nearest, double *distance, int32_t *queue, bool *waits) {
    Size nodes = graph.rows, head = 0, tail = 0;
    for (int32_t node = 0; node < nodes; node++)
        if ((waits[node] = nearest[node] >= 0)) queue[tail++] = node;
        else distance[node] = __builtin_inf();
    while (head < tail) {
        int32_t node = queue[head++ % nodes];
        waits[node] = false;
        FOR_EACH_TERM(graph, node, nodes, {
            double through = distance[node] + __builtin_fabs(factor);
            if (!(through < distance[column])) continue;
            distance[column] = through;
            nearest[column] = nearest[node];
            if (!waits[column]) queue[tail++ % nodes] = (int32_t)column;
            waits[column] = true;
        });
    }
    return true;
}

PyObject *nearest_centres(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *given, *target;
    if (!PyArg_ParseTuple(arguments, "OO", &given, &target)) return NULL;
    Call call = {0};
    Sparse graph = sparse_of(&call, given, false);
    int32_t *nearest = vector_of(&call, target, INT32, &graph.rows, true);
    double *distance = scratch(&call, graph.rows, sizeof(double));
    int32_t *queue = scratch(&call, graph.rows, sizeof(int32_t));
    bool *waits = scratch(&call, graph.rows, sizeof(bool));
    WITHOUT_GIL(call, nearest_loop(graph, nearest, distance, queue, waits));
    return finish(&call, NULL);
}
