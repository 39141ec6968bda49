/* The passes over a table's rows. reference.py says what each of them computes.
 *
 * Rows are read a tile at a time from the caller's own columns. In the tile, which stays in cache, a row is its k
 * values less their effects, then a 1, then zeros up to a multiple of eight numbers.
 */
#include "arguments.h"

#define TILE 128

typedef struct { const int32_t *codes; const double *values; Table table; } Effect;

typedef struct {
    Size rows, k, width, neffects, before_basis;
    Column *columns, weights;
    const double *origin;
    Effect *effects;
    Table basis;
    double *tile, *spare, weight[TILE];
    int32_t row[TILE], level[TILE];
    int count; /* of the rows in the tile */
} Reader;

/* The rows next..stop-1 whose code is among first..last-1. Threads take different levels, so no sum is shared. */
typedef struct { const int32_t *codes; Size levels, next, stop, first, last; } Share;

INLINE Size padded(Size count) { return (count + 7) / 8 * 8; }

/* A copy of a small matrix whose rows are filled up with zeros, or no matrix for None. */
static Table padded_table(Call *call, PyObject *array, Size rows, Size columns) {
    if (array == Py_None) return (Table){0};
    Table given = table_of(call, array, rows, columns, false);
    Size stride = padded(given.columns);
    Table copy = {scratch(call, given.rows * stride, 8), given.rows, given.columns, stride};
    for (Size i = 0; !call->failed && i < given.rows; i++)
        memcpy(copy.data + i * stride, given.data + i * given.stride, given.columns * 8);
    return copy;
}

static Reader reader_of(Call *call, PyObject *view) {
    Reader reader = {0};
    PyObject *columns, *origin, *weights, *effects, *basis, *codes, *table, *values;
    call->failed = !PyArg_ParseTuple(view, "nO!OOO!nO", &reader.rows, &PyTuple_Type, &columns, &origin, &weights,
                                     &PyTuple_Type, &effects, &reader.before_basis, &basis);
    require(call, reader.rows >= 0 && reader.rows <= INT32_MAX, "The number of rows is out of range.");
    if (call->failed) return reader;
    reader.k = PyTuple_Size(columns);
    reader.width = padded(reader.k + 1);
    reader.neffects = PyTuple_Size(effects);
    reader.origin = vector_of(call, origin, FLOAT64, &reader.k, false);
    reader.basis = padded_table(call, basis, reader.k + 1, reader.k + 1);
    if (weights != Py_None) reader.weights = column_of(call, weights, reader.rows);
    reader.columns = scratch(call, reader.k, sizeof(Column));
    reader.effects = scratch(call, reader.neffects, sizeof(Effect));
    reader.tile = scratch(call, TILE * reader.width, 8);
    reader.spare = scratch(call, TILE * reader.width, 8);
    for (Size j = 0; !call->failed && j < reader.k; j++)
        reader.columns[j] = column_of(call, PyTuple_GetItem(columns, j), reader.rows);
    for (Size e = 0; !call->failed && e < reader.neffects; e++) {
        if ((call->failed = !PyArg_ParseTuple(PyTuple_GetItem(effects, e), "OOO", &codes, &table, &values))) break;
        reader.effects[e].codes = codes_of(call, codes, reader.rows);
        reader.effects[e].values = values_of(call, values, reader.rows);
        reader.effects[e].table = table_of(call, table, ANY, reader.k, false);
    }
    for (int i = 0; !call->failed && i < TILE; i++) {
        reader.tile[i * reader.width + reader.k] = 1;
        reader.weight[i] = 1;
    }
    return reader;
}

static void require_share(Call *call, const Reader *reader, const Share *share) {
    require(call, 0 <= share->next && share->stop <= reader->rows, "The rows are out of range.");
    require(call, 0 <= share->first && share->first <= share->last && share->last <= share->levels,
            "The levels are out of range.");
}

/* Chooses the share's next rows for the tile. Without codes, every row has the level 0. */
INLINE bool choose_rows(Reader *reader, Share *share) {
    int count = 0;
    Size row = share->next;
    for (; row < share->stop && count < TILE; row++) {
        int32_t level = share->codes ? share->codes[row] : 0;
        if (outside(level, share->levels)) return false;
        reader->row[count] = (int32_t)row;
        reader->level[count] = level;
        count += !outside(level - share->first, share->last - share->first);
    }
    share->next = row;
    reader->count = count;
    return true;
}

#define AS_LOAD(name, type) \
    case name: \
        for (int i = 0; i < count; i++) { \
            type value; \
            memcpy(&value, data + row[i] * stride, sizeof value); \
            target[i * step] = (double)value - origin; \
        } \
        break;

INLINE void load_column(const Column *column, const int32_t *row, int count, double origin, double *target, Size step) {
    const char *data = column->data;
    Size stride = column->stride;
    switch (column->type) {
        FOR_EACH_TYPE(AS_LOAD)
    default:
        for (int i = 0; i < count; i++) target[i * step] = (data[row[i] * stride] != 0) - origin;
    }
}

/* product = tile @ matrix, where the matrix is padded. Four rows go together, so the last may be left over ones. */
INLINE void multiply(const Reader *reader, Table matrix, double *product) {
    Size width = reader->width;
    for (int i = 0; i < reader->count; i += 4)
        for (Size j = 0; j < matrix.columns; j += 4) {
            Quad sums[4] = {{0}};
            for (Size c = 0; c < matrix.rows; c++)
                for (int r = 0; r < 4; r++)
                    sums[r] += reader->tile[(i + r) * width + c] * QUAD(matrix.data + c * matrix.stride + j);
            for (int r = 0; r < 4; r++) QUAD(product + (i + r) * matrix.stride + j) = sums[r];
        }
}

INLINE bool subtract_effect(Reader *reader, Effect effect) {
    const double *fitted[TILE];
    Size k = reader->k, width = reader->width;
    for (int i = 0; i < reader->count; i++) {
        int32_t level = effect.codes ? effect.codes[reader->row[i]] : 0;
        if (outside(level, effect.table.rows)) return false;
        fitted[i] = effect.table.data + level * effect.table.stride;
        __builtin_prefetch(fitted[i]);
        __builtin_prefetch(fitted[i] + k - (k > 0));
    }
    for (int i = 0; i < reader->count; i++)
        add_multiple(reader->tile + i * width, effect.values ? -effect.values[reader->row[i]] : -1, fitted[i], k);
    return true;
}

/* Fills the tile with the chosen rows. A row without weight becomes zeros, whatever it held. */
VECTORISED static bool load_tile(Reader *reader) {
    Size k = reader->k, width = reader->width;
    int count = reader->count;
    for (Size j = 0; j < k; j++)
        load_column(reader->columns + j, reader->row, count, reader->origin[j], reader->tile + j, width);
    for (Size e = 0; e <= reader->neffects; e++) {
        if (e == reader->before_basis && reader->basis.data) {
            multiply(reader, reader->basis, reader->spare);
            for (int i = 0; i < count; i++) memcpy(reader->tile + i * width, reader->spare + i * width, k * 8);
        }
        if (e < reader->neffects && !subtract_effect(reader, reader->effects[e])) return false;
    }
    if (!reader->weights.data) return true;
    load_column(&reader->weights, reader->row, count, 0, reader->weight, 1);
    for (int i = 0; i < count; i++)
        if (reader->weight[i] == 0) memset(reader->tile + i * width, 0, k * 8);
    return true;
}

/* Chooses and loads the share's next rows, and meanwhile fetches their levels' rows of a table. */
INLINE bool next_tile(Reader *reader, Share *share, Table table) {
    if (!choose_rows(reader, share)) return false;
    for (int i = 0; table.columns && i < reader->count; i++) {
        __builtin_prefetch(table.data + reader->level[i] * table.stride, 1);
        __builtin_prefetch(table.data + reader->level[i] * table.stride + table.columns - 1, 1);
    }
    return load_tile(reader);
}

VECTORISED static bool residuals_loop(Reader *reader, const int32_t *positions, Size start, Table combinations,
                                      double *combined, Table out) {
    const double *source = combinations.data ? combined : reader->tile;
    Size stride = combinations.data ? combinations.stride : reader->width;
    for (Size done = 0; done < out.columns; done += TILE) {
        reader->count = out.columns - done < TILE ? (int)(out.columns - done) : TILE;
        for (int i = 0; i < reader->count; i++) {
            Size row = positions ? positions[done + i] : start + done + i;
            if (outside(row, reader->rows)) return false;
            reader->row[i] = (int32_t)row;
        }
        if (!load_tile(reader)) return false;
        if (combinations.data) multiply(reader, combinations, combined);
        for (Size j = 0; j < out.rows; j++)
            for (int i = 0; i < reader->count; i++) out.data[j * out.stride + done + i] = source[i * stride + j];
    }
    return true;
}

PyObject *residuals(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *view, *at, *matrix, *target;
    int start;
    if (!PyArg_ParseTuple(arguments, "OOiOO", &view, &at, &start, &matrix, &target)) return NULL;
    Call call = {0};
    Reader reader = reader_of(&call, view);
    Table combinations = padded_table(&call, matrix, reader.k + 1, ANY);
    Table out = table_of(&call, target, matrix == Py_None ? reader.k : combinations.columns, ANY, true);
    const int32_t *positions = codes_of(&call, at, out.columns);
    double *combined = scratch(&call, TILE * combinations.stride, 8);
    bool in_range = true;
    WITHOUT_GIL(call, in_range = residuals_loop(&reader, positions, start, combinations, combined, out));
    return finish(&call, in_range, NULL);
}

/* Adds the products of four columns of `left` with eight of `right`, over the tile's rows, to a block of `sums`. */
INLINE void add_block(const double *left, const double *right, Size width, int count, double *sums, Size stride) {
    Quad low[4] = {{0}}, high[4] = {{0}};
    for (int i = 0; i < count; i++)
        for (int r = 0; r < 4; r++) {
            low[r] += left[i * width + r] * QUAD(right + i * width);
            high[r] += left[i * width + r] * QUAD(right + i * width + 4);
        }
    for (int r = 0; r < 4; r++) {
        QUAD(sums + r * stride) += low[r];
        QUAD(sums + r * stride + 4) += high[r];
    }
}

VECTORISED static bool cross_products_loop(Reader *reader, Share share, Size apart, Table out) {
    Size width = reader->width;
    const double *weighted = reader->weights.data ? reader->spare : reader->tile;
    while (share.next < share.stop) {
        if (!next_tile(reader, &share, (Table){0})) return false;
        for (int i = 0; reader->weights.data && i < reader->count; i++)
            for (Size j = i * width; j < (i + 1) * width; j += 4)
                QUAD(reader->spare + j) = reader->weight[i] * QUAD(reader->tile + j);
        for (Size b = 0; b < width; b += 8)
            for (Size a = b + 8 <= apart ? b : 0; a < b + 8 && a <= reader->k; a += 4)
                add_block(weighted + a, reader->tile + b, width, reader->count, out.data + a * out.stride + b, out.stride);
    }
    return true;
}

/* Adds to the upper triangle of `out`. Products of two of the `apart` leading columns may be left out. */
PyObject *cross_products(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *view, *target;
    Share share = {.levels = 1, .last = 1};
    Size apart;
    if (!PyArg_ParseTuple(arguments, "OnnnO", &view, &share.next, &share.stop, &apart, &target)) return NULL;
    Call call = {0};
    Reader reader = reader_of(&call, view);
    Table out = table_of(&call, target, reader.width, reader.width, true);
    require_share(&call, &reader, &share);
    bool in_range = true;
    WITHOUT_GIL(call, in_range = cross_products_loop(&reader, share, apart, out));
    return finish(&call, in_range, NULL);
}

typedef struct { const double *values, *grid; Table combinations; double *combined; int squared; } Terms;

VECTORISED static bool level_sums_loop(Reader *reader, Share share, Terms terms, Table out) {
    Size size = reader->k + 1, width = reader->width, ncombined = terms.combinations.columns;
    while (share.next < share.stop) {
        if (!next_tile(reader, &share, out)) return false;
        if (terms.combinations.data) multiply(reader, terms.combinations, terms.combined);
        for (int i = 0; i < reader->count; i++) {
            double *sums = out.data + reader->level[i] * out.stride, weight = reader->weight[i];
            const double *row = reader->tile + i * width, *combined = terms.combined + i * terms.combinations.stride;
            if (terms.values && weight != 0) weight *= terms.values[reader->row[i]];
            if (terms.squared) {
                for (Size j = 0; j < ncombined; j++) sums[j] += weight * combined[j] * combined[j];
            } else if (terms.combinations.data) {
                for (Size j = 0; j < ncombined; j++) add_multiple(sums + j * size, weight * combined[j], row, size);
            } else if (terms.grid) {
                for (Size j = 0; j < size; j++) {
                    double coarse = __builtin_rint(weight * row[j] / terms.grid[j]) * terms.grid[j];
                    sums[j] += coarse;
                    sums[size + j] += weight * row[j] - coarse;
                }
            } else {
                add_multiple(sums, weight, row, size);
            }
        }
    }
    return true;
}

PyObject *level_sums(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *view, *codes, *values, *matrix, *grid, *target;
    Share share;
    Terms terms;
    if (!PyArg_ParseTuple(arguments, "OOOOpOOnnnn", &view, &codes, &values, &matrix, &terms.squared, &grid, &target,
                          &share.next, &share.stop, &share.first, &share.last))
        return NULL;
    Call call = {0};
    Reader reader = reader_of(&call, view);
    terms.values = values_of(&call, values, reader.rows);
    terms.grid = values_of(&call, grid, reader.k + 1);
    terms.combinations = padded_table(&call, matrix, reader.k + 1, ANY);
    terms.combined = scratch(&call, TILE * terms.combinations.stride, 8);
    Size parts = matrix != Py_None || terms.squared ? terms.combinations.columns : 1 + (grid != Py_None);
    Table out = table_of(&call, target, ANY, terms.squared ? parts : parts * (reader.k + 1), true);
    share.codes = codes_of(&call, codes, reader.rows);
    share.levels = out.rows;
    require_share(&call, &reader, &share);
    bool in_range = true;
    WITHOUT_GIL(call, in_range = level_sums_loop(&reader, share, terms, out));
    return finish(&call, in_range, NULL);
}

/* A level's row of `out` is its weight, its mean and, if there is room, the triangle of its within products.
 * Each row moves them by West's (1979) update, under which a constant column deviates by exactly zero. */
VECTORISED static bool level_moments_loop(Reader *reader, Share share, Table out) {
    Size k = reader->k;
    while (share.next < share.stop) {
        if (!next_tile(reader, &share, out)) return false;
        for (int i = 0; i < reader->count; i++) {
            double *moments = out.data + reader->level[i] * out.stride, *gap = reader->tile + i * reader->width;
            double before = moments[0], weight = reader->weight[i], *mean = moments + 1, *within = mean + k;
            if (weight == 0) continue;
            double portion = weight / (before + weight);
            moments[0] = before + weight;
            add_multiple(gap, -1, mean, k);
            add_multiple(mean, portion, gap, k);
            for (Size j = 0; out.columns > k + 1 && j < k; within += k - j, j++)
                add_multiple(within, before * portion * gap[j], gap + j, k - j);
        }
    }
    return true;
}

PyObject *level_moments(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *view, *codes, *target;
    Share share;
    if (!PyArg_ParseTuple(arguments, "OOOnnnn", &view, &codes, &target, &share.next, &share.stop, &share.first,
                          &share.last))
        return NULL;
    Call call = {0};
    Reader reader = reader_of(&call, view);
    Table out = table_of(&call, target, ANY, ANY, true);
    Size size = reader.k + 1;
    require(&call, out.columns == size || out.columns == size * (size + 1) / 2, "The moments have the wrong width.");
    share.codes = codes_of(&call, codes, reader.rows);
    share.levels = out.rows;
    require_share(&call, &reader, &share);
    bool in_range = true;
    WITHOUT_GIL(call, in_range = level_moments_loop(&reader, share, out));
    return finish(&call, in_range, NULL);
}
