/* The passes over a table's rows. reference.py says what each of them computes.
 *
 * Rows are read a tile at a time from the caller's own columns. In the tile, which stays in cache, a row is its k
 * values less their effects, then a 1, then zeros up to a multiple of eight numbers.
 */
#include "arguments.h"

#define TILE 128 /* rows at most */
#define STEP 32 /* rows at a time if they are narrow, so that the next arrive while these are worked on */
#define AHEAD 64 /* rows, by which tables are fetched early */
#define CACHED (1 << 15) /* numbers in a table that needs no such help */

typedef struct { const int32_t *codes; Column values; Table table; } Effect;

typedef struct {
    Size rows, k, width, neffects, before_basis;
    Column *columns, weights;
    double *origin; /* padded */
    Effect *effects;
    Table basis;
    double *tile, *spare, weight[TILE], ones[TILE], zeros[TILE], staged[4][TILE];
    int32_t row[TILE], level[TILE];
    int step, count; /* of the rows in the tile */
    bool consecutive;
} Reader;

/* The rows next..stop-1 whose code is among first..last-1. Threads take different levels, so no sum is shared. */
typedef struct { const int32_t *codes; Size levels, next, stop, first, last; } Share;

typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
#define PAIR(address) (*(Pair *)(address))

/* Compiles a statement apart for each usual number of columns k, so that its short loops unroll. */
#define CASE(n, ...) case n: { const Size k = n; __VA_ARGS__; break; }
#define UNROLLED(columns, ...) \
    switch (columns) { \
        CASE(3, __VA_ARGS__) CASE(4, __VA_ARGS__) CASE(5, __VA_ARGS__) CASE(6, __VA_ARGS__) CASE(7, __VA_ARGS__) \
    default: { const Size k = columns; __VA_ARGS__; } \
    }

/* target += factor * source */
INLINE void add_multiple(double *target, double factor, const double *source, Size count) {
    Size j = 0;
    for (; j + 4 <= count; j += 4) QUAD(target + j) += factor * QUAD(source + j);
    if (count & 2) PAIR(target + j) += factor * PAIR(source + j);
    if (count & 1) target[count - 1] += factor * source[count - 1];
}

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
    if (!UNPACK(call, view, "nO!OOO!nO", &reader.rows, &PyTuple_Type, &columns, &origin, &weights, &PyTuple_Type,
                &effects, &reader.before_basis, &basis))
        return reader;
    require(call, reader.rows >= 0 && reader.rows <= INT32_MAX, "The number of rows is out of range.");
    if (call->failed) return reader;
    reader.k = PyTuple_Size(columns);
    reader.width = padded(reader.k + 1);
    reader.step = reader.width > 8 ? TILE : STEP;
    reader.neffects = PyTuple_Size(effects);
    const double *given_origin = vector_of(call, origin, FLOAT64, &reader.k, false);
    if ((reader.origin = scratch(call, reader.width, 8))) memcpy(reader.origin, given_origin, reader.k * 8);
    reader.basis = padded_table(call, basis, reader.k + 1, reader.k + 1);
    if (weights != Py_None) reader.weights = column_of(call, weights, reader.rows);
    reader.columns = scratch(call, reader.k, sizeof(Column));
    reader.effects = scratch(call, reader.neffects, sizeof(Effect));
    reader.tile = scratch(call, TILE * reader.width, 8);
    reader.spare = scratch(call, TILE * reader.width, 8);
    for (Size j = 0; !call->failed && j < reader.k; j++)
        reader.columns[j] = column_of(call, PyTuple_GetItem(columns, j), reader.rows);
    for (Size e = 0; !call->failed && e < reader.neffects; e++) {
        if (!UNPACK(call, PyTuple_GetItem(effects, e), "OOO", &codes, &table, &values)) break;
        reader.effects[e].codes = codes_of(call, codes, reader.rows);
        if (values != Py_None) reader.effects[e].values = column_of(call, values, reader.rows);
        reader.effects[e].table = table_of(call, table, ANY, reader.k, false);
    }
    for (int i = 0; i < TILE; i++) reader.weight[i] = reader.ones[i] = 1;
    return reader;
}

static void require_share(Call *call, const Reader *reader, const Share *share) {
    require(call, 0 <= share->next && share->stop <= reader->rows, "The rows are out of range.");
    require(call, 0 <= share->first && share->first <= share->last && share->last <= share->levels,
            "The levels are out of range.");
}

/* Copies the levels of the tile's rows, which it checks. Without codes, every row has the level 0. */
INLINE bool read_levels(const Reader *reader, const int32_t *codes, Size levels, int32_t *level, Size *least, Size *most) {
    int count = reader->count;
    if (!codes) memset(level, 0, count * sizeof *level);
    else if (reader->consecutive) memcpy(level, codes + reader->row[0], count * sizeof *level);
    else for (int i = 0; i < count; i++) level[i] = codes[reader->row[i]];
    int32_t low = INT32_MAX, high = -1;
    for (int i = 0; i < count; i++) {
        low = level[i] < low ? level[i] : low;
        high = level[i] > high ? level[i] : high;
    }
    *least = low;
    *most = high;
    return low >= 0 && high < levels;
}

/* Asks the cache for the rows of a table that the share will need soon, unless they are close together anyway.
 * These codes are not checked yet, which is harmless: a prefetch reads nothing and cannot fail. */
INLINE void fetch_ahead(const Share *share, int count, const int32_t *codes, Table table) {
    Size start = share->next + AHEAD;
    if (!codes || table.rows * table.stride < CACHED || !table.columns || start + count > share->stop || count < 3) return;
    if (!outside((int64_t)codes[start + count - 1] - codes[start], count) && !outside((int64_t)codes[start + 1] - codes[start], 2)) return;
    uintptr_t address[TILE + 1], base = (uintptr_t)table.data, stride = table.stride * 8, last = (table.columns - 1) * 8;
    int kept = 0;
    for (Size row = start; row < start + count; row++) {
        address[kept] = base + codes[row] * stride;
        kept += !share->codes || !outside(share->codes[row] - share->first, share->last - share->first);
    }
    for (uintptr_t offset = 0; offset < last + (stride % 64 ? 64 : 1); offset += 64)
        for (int i = 0; i < kept; i++) __builtin_prefetch((void *)(address[i] + (offset < last ? offset : last)), 0, 1);
}

/* Takes the share's rows among the next few, of which there may be none. `out` is the table that they add to. */
INLINE bool choose_rows(Reader *reader, Share *share, Table out) {
    int count = reader->count = share->stop - share->next < reader->step ? (int)(share->stop - share->next) : reader->step;
    int32_t start = reader->row[0] = (int32_t)share->next;
    Size least, most;
    share->next += count;
    reader->consecutive = true;
    if (!read_levels(reader, share->codes, share->levels, reader->level, &least, &most)) return false;
    if (most < share->first || least >= share->last) {
        reader->count = 0;
        return true;
    }
    fetch_ahead(share, count, share->codes, out);
    for (Size e = 0; e < reader->neffects; e++) fetch_ahead(share, count, reader->effects[e].codes, reader->effects[e].table);
    if (least >= share->first && most < share->last) {
        for (int i = 0; i < count; i++) reader->row[i] = start + i;
    } else {
        int kept = 0;
        for (int i = 0; i < count; i++) {
            int32_t level = reader->level[kept] = reader->level[i];
            reader->row[kept] = start + i;
            kept += !outside(level - share->first, share->last - share->first);
        }
        reader->count = kept;
        reader->consecutive = false;
    }
    return true;
}

#define AS_READ(name, type) \
    case name: \
        if (is_packed) \
            for (int i = 0; i < count; i++) { type value; memcpy(&value, first + i * sizeof value, sizeof value); staged[i] = (double)value; } \
        else \
            for (int i = 0; i < count; i++) { type value; memcpy(&value, data + row[i] * stride, sizeof value); staged[i] = (double)value; } \
        return staged;

/* Returns the tile's rows of a column as adjacent doubles: the column's own if it has them, and otherwise `staged`. */
VECTORISED static const double *read_column(const Reader *reader, const Column *column, double *restrict staged) {
    const int32_t *row = reader->row;
    const char *data = column->data, *first = data + row[0] * column->stride;
    Size stride = column->stride;
    int count = reader->count;
    bool is_packed = reader->consecutive && stride == column->size;
    if (is_packed && column->type == FLOAT64 && (uintptr_t)first % 8 == 0) return (const double *)(const void *)first;
    switch (column->type) {
        FOR_EACH_TYPE(AS_READ)
    default:
        if (is_packed) for (int i = 0; i < count; i++) staged[i] = first[i] != 0;
        else for (int i = 0; i < count; i++) staged[i] = data[row[i] * stride] != 0;
        return staged;
    }
}

/* product = tile @ matrix, where the matrix is padded. Four rows go together, so the last may be left over ones. */
INLINE void multiply_rows(const double *tile, int count, Size k, Table matrix, double *restrict product) {
    for (int i = 0; i < count; i += 4)
        for (Size j = 0; j < matrix.columns; j += 4) {
            Quad sums[4] = {{0}};
            for (Size c = 0; c <= k; c++)
                for (int r = 0; r < 4; r++)
                    sums[r] += tile[(i + r) * padded(k + 1) + c] * QUAD(matrix.data + c * matrix.stride + j);
            for (int r = 0; r < 4; r++) QUAD(product + (i + r) * matrix.stride + j) = sums[r];
        }
}

VECTORISED static void multiply(const Reader *reader, Table matrix, double *product) {
    UNROLLED(reader->k, multiply_rows(reader->tile, reader->count, k, matrix, product));
}

INLINE void subtract_rows(double *tile, int count, Size k, Table table, const int32_t *level, const double *factor) {
    for (int i = 0; i < count; i++)
        add_multiple(tile + i * padded(k + 1), -factor[i], table.data + level[i] * table.stride, k);
}

INLINE bool subtract_effect(Reader *reader, const Effect *effect) {
    int32_t level[TILE];
    Size least, most;
    if (!read_levels(reader, effect->codes, effect->table.rows, level, &least, &most)) return false;
    const double *factor = effect->values.data ? read_column(reader, &effect->values, reader->staged[0]) : reader->ones;
    UNROLLED(reader->k, subtract_rows(reader->tile, reader->count, k, effect->table, level, factor));
    return true;
}

/* Fills the tile with the chosen rows. A row without weight becomes zeros, whatever it held. */
VECTORISED static bool load_tile(Reader *reader) {
    Size k = reader->k, width = reader->width;
    double *tile = reader->tile;
    int count = reader->count;
    if (!count) return true;
    for (Size j = 0; j <= k; j += 4) {
        const double *from[4];
        for (Size c = j; c < j + 4; c++)
            from[c - j] = c < k ? read_column(reader, reader->columns + c, reader->staged[c - j]) : c == k ? reader->ones : reader->zeros;
        Quad origin = QUAD(reader->origin + j);
        for (int i = 0; i < count; i++)
            QUAD(tile + i * width + j) = (Quad){from[0][i], from[1][i], from[2][i], from[3][i]} - origin;
    }
    for (Size e = 0; e <= reader->neffects; e++) {
        if (e == reader->before_basis && reader->basis.data) {
            multiply(reader, reader->basis, reader->spare);
            for (int i = 0; i < count; i++) memcpy(tile + i * width, reader->spare + i * width, k * 8);
        }
        if (e < reader->neffects && !subtract_effect(reader, reader->effects + e)) return false;
    }
    if (!reader->weights.data) return true;
    const double *weight = read_column(reader, &reader->weights, reader->staged[0]);
    for (int i = 0; i < count; i++)
        if ((reader->weight[i] = weight[i]) == 0) memset(tile + i * width, 0, k * 8);
    return true;
}

INLINE bool next_tile(Reader *reader, Share *share, Table out) {
    return choose_rows(reader, share, out) && load_tile(reader);
}

VECTORISED static bool residuals_loop(Reader *reader, const int32_t *positions, Size start, Table combinations,
                                      double *combined, Table out) {
    const double *source = combinations.data ? combined : reader->tile;
    Size stride = combinations.data ? combinations.stride : reader->width;
    reader->consecutive = !positions;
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

typedef struct { Column values; const double *grid; Table combinations; double *combined; int squared; } Terms;

/* Adds each of the tile's rows, times its weight and `factor`, to its level's row of `sums`. */
INLINE void add_rows(const Reader *reader, Size k, const double *factor, Size step, double *sums, Size stride) {
    const double *tile = reader->tile;
    for (int i = 0, count = reader->count; i < count; i++)
        add_multiple(sums + reader->level[i] * stride, reader->weight[i] * factor[i * step], tile + i * padded(k + 1), k + 1);
}

VECTORISED static bool level_sums_loop(Reader *reader, Share share, Terms terms, Table out) {
    Size size = reader->k + 1, step = terms.combinations.stride;
    while (share.next < share.stop) {
        if (!next_tile(reader, &share, out)) return false;
        if (!reader->count) continue;
        if (terms.values.data) {
            const double *values = read_column(reader, &terms.values, reader->staged[0]);
            for (int i = 0; i < reader->count; i++)
                reader->weight[i] = !reader->weights.data ? values[i] : reader->weight[i] ? reader->weight[i] * values[i] : 0;
        }
        if (terms.combinations.data) multiply(reader, terms.combinations, terms.combined);
        if (terms.squared) {
            for (int i = 0; i < reader->count; i++)
                for (Size j = 0; j < out.columns; j++)
                    out.data[reader->level[i] * out.stride + j] += reader->weight[i] * terms.combined[i * step + j] * terms.combined[i * step + j];
        } else if (terms.combinations.data) {
            for (Size j = 0; j < terms.combinations.columns; j++)
                UNROLLED(reader->k, add_rows(reader, k, terms.combined + j, step, out.data + j * size, out.stride));
        } else if (terms.grid) {
            for (int i = 0; i < reader->count; i++)
                for (Size j = 0; j < size; j++) {
                    double term = reader->weight[i] * reader->tile[i * reader->width + j];
                    double coarse = __builtin_rint(term / terms.grid[j]) * terms.grid[j];
                    out.data[reader->level[i] * out.stride + j] += coarse;
                    out.data[reader->level[i] * out.stride + size + j] += term - coarse;
                }
        } else {
            UNROLLED(reader->k, add_rows(reader, k, reader->ones, 0, out.data, out.stride));
        }
    }
    return true;
}

PyObject *level_sums(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *view, *codes, *values, *matrix, *grid, *target;
    Share share;
    Terms terms = {0};
    if (!PyArg_ParseTuple(arguments, "OOOOpOOnnnn", &view, &codes, &values, &matrix, &terms.squared, &grid, &target,
                          &share.next, &share.stop, &share.first, &share.last))
        return NULL;
    Call call = {0};
    Reader reader = reader_of(&call, view);
    if (values != Py_None) terms.values = column_of(&call, values, reader.rows);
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
INLINE void merge_rows(const Reader *reader, Size k, Table out, bool has_within) {
    double *tile = reader->tile;
    for (int i = 0, count = reader->count; i < count; i++) {
        double *restrict moments = out.data + reader->level[i] * out.stride, *restrict gap = tile + i * padded(k + 1);
        double before = moments[0], weight = reader->weight[i], *within = moments + 1 + k;
        if (weight == 0) continue;
        double portion = weight / (before + weight);
        moments[0] = before + weight;
        add_multiple(gap, -1, moments + 1, k);
        add_multiple(moments + 1, portion, gap, k);
        if (!has_within) continue;
#pragma GCC unroll 7
        for (Size j = 0; j < k; j++) {
            add_multiple(within, before * portion * gap[j], gap + j, k - j);
            within += k - j;
        }
    }
}

VECTORISED static bool level_moments_loop(Reader *reader, Share share, Table out) {
    while (share.next < share.stop) {
        if (!next_tile(reader, &share, out)) return false;
        UNROLLED(reader->k, merge_rows(reader, k, out, out.columns > k + 1));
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
