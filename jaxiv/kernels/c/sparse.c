/* Products of compressed sparse rows, which form and apply the effects' normal equations. See sparse.py. */
#include "arguments.h"

typedef struct { int32_t *starts, *columns; double *values; Size rows, entries; } Sparse;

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

/* Sums one or two quads of a row of the product in registers. */
INLINE bool row_times_dense(Sparse matrix, Size row, Table dense, Size j, int quads, double *out) {
    Quad sums[2] = {{0}};
    FOR_EACH_ENTRY(matrix, row, a) {
        int32_t column = matrix.columns[a];
        double factor = matrix.values ? matrix.values[a] : 1;
        if (outside(column, dense.rows)) return false;
        for (int q = 0; q < quads; q++) sums[q] += factor * QUAD(dense.data + column * dense.stride + j + 4 * q);
    }
    for (int q = 0; q < quads; q++) QUAD(out + j + 4 * q) = sums[q];
    return true;
}

VECTORISED static bool sparse_times_dense_loop(Sparse matrix, Table dense, Table out) {
    for (Size row = 0; row < matrix.rows; row++) {
        Size j = 0;
        for (; j + 8 <= dense.columns; j += 8)
            if (!row_times_dense(matrix, row, dense, j, 2, out.data + row * out.stride)) return false;
        if (j < dense.columns && !row_times_dense(matrix, row, dense, j, 1, out.data + row * out.stride)) return false;
    }
    return true;
}

PyObject *sparse_times_dense(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *first, *second, *target;
    if (!PyArg_ParseTuple(arguments, "OOO", &first, &second, &target)) return NULL;
    Call call = {0};
    Sparse matrix = sparse_of(&call, first, false);
    Table dense = table_of(&call, second, ANY, ANY, false);
    Table out = table_of(&call, target, matrix.rows, dense.columns, true);
    require(&call, dense.columns % 4 == 0, "The columns must be a multiple of four.");
    WITHOUT_GIL(call, sparse_times_dense_loop(matrix, dense, out));
    return finish(&call, NULL);
}
