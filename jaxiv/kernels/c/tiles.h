/* Reading a view's rows (see view.py), a tile at a time, from the caller's own columns.
 *
 * In the tile, which stays in cache, a row is its k values less their effects, then a 1, then zeros up to a multiple
 * of eight numbers.
 */
#ifndef JAXIV_TILES_H
#define JAXIV_TILES_H

#include "arguments.h"

#define TILE 128          /* rows at most */
#define NARROW_TILE 64    /* rows if they are narrow, so that the next arrive from memory while these are worked on */
#define COLUMNS_AHEAD 256 /* rows, by which the columns are fetched early */
#define AHEAD 64          /* rows, by which scattered levels are fetched early */
#define CACHED (1 << 15)  /* numbers in a table that needs no such help */

typedef struct { const int32_t *codes; Column values; Table table; } Effect;

typedef struct {
    Size rows, k, width, neffects, before_basis;
    Column *columns, weights;
    Effect *effects;
    Table basis;
    double *origin, *tile, *spare;
    double weight[TILE], ones[TILE], zeros[TILE], staged[4][TILE];
    int32_t row[TILE], level[TILE];
    int count; /* of the rows in the tile */
    bool consecutive;
} Reader;

/* The rows next..stop-1 whose code is among first..last-1. Threads take different levels, so no sum is shared. */
typedef struct { const int32_t *codes; Size levels, next, stop, first, last; } Share;

INLINE Size padded(Size count) { return (count + 7) / 8 * 8; }

/* UNROLLED(k, columns, statement) declares k = columns for the statement, and compiles it apart for each usual k, so
 * that its short loops unroll. */
#define CASE(k, n, ...) case n: { const Size k = n; __VA_ARGS__; break; }
#define UNROLLED(k, columns, ...) \
    switch (columns) { \
        CASE(k, 3, __VA_ARGS__) CASE(k, 4, __VA_ARGS__) CASE(k, 5, __VA_ARGS__) CASE(k, 6, __VA_ARGS__) \
        CASE(k, 7, __VA_ARGS__) \
    default: { const Size k = columns; __VA_ARGS__; } \
    }

typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
#define PAIR(address) (*(Pair *)(address))

/* target += factor * source */
INLINE void add_multiple(double *target, double factor, const double *source, Size count) {
    Size j = 0;
    for (; j + 4 <= count; j += 4) QUAD(target + j) += factor * QUAD(source + j);
    if (count & 2) PAIR(target + j) += factor * PAIR(source + j);
    if (count & 1) target[count - 1] += factor * source[count - 1];
}

/* Up to eight numbers in registers. A level's sums stay there through a run of its rows, so that no row waits for the
 * one before it to be stored. The operations, and so the bits, are those of adding each row in memory. */
typedef struct { Quad low, high; } Narrow;

INLINE bool has_runs(const Reader *reader) {
    int count = reader->count;
    return count && !outside((int64_t)reader->level[count - 1] - reader->level[0], count / 2);
}

/* Returns where the run of rows that have the level of the row `first` ends. */
INLINE int end_of_run(const Reader *reader, int first) {
    int stop = first + 1;
    while (stop < reader->count && reader->level[stop] == reader->level[first]) stop++;
    return stop;
}

INLINE void load_quad(Quad *target, const double *source, Size count) {
    double lanes[4] = {0};
    for (int j = 0; count < 4 && j < 3; j++) if (j < count) lanes[j] = source[j];
    *target = QUAD(count < 4 ? lanes : source);
}

INLINE void store_quad(double *target, const Quad *source, Size count) {
    if (count >= 4) QUAD(target) = *source;
    else for (int j = 0; j < 3; j++) if (j < count) target[j] = (*source)[j];
}

INLINE void load_narrow(Narrow *target, const double *source, Size count) {
    load_quad(&target->low, source, count);
    load_quad(&target->high, source + (count > 4 ? 4 : 0), count - 4);
}

INLINE void store_narrow(double *target, Size count, const Narrow *source) {
    store_quad(target, &source->low, count);
    if (count > 4) store_quad(target + 4, &source->high, count - 4);
}

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (int64_t __attribute__((vector_size(32)))){__VA_ARGS__})
#endif

/* Exchanges the rows and columns of four quads. */
INLINE void transpose(Quad q[4]) {
    Quad a = SHUFFLE(q[0], q[1], 0, 4, 2, 6), b = SHUFFLE(q[0], q[1], 1, 5, 3, 7);
    Quad c = SHUFFLE(q[2], q[3], 0, 4, 2, 6), d = SHUFFLE(q[2], q[3], 1, 5, 3, 7);
    q[0] = SHUFFLE(a, c, 0, 1, 4, 5);
    q[1] = SHUFFLE(b, d, 0, 1, 4, 5);
    q[2] = SHUFFLE(a, c, 2, 3, 6, 7);
    q[3] = SHUFFLE(b, d, 2, 3, 6, 7);
}

/* Returns a matrix of combinations with each as a padded row, or no matrix for None. */
static Table combinations_of(Call *call, PyObject *array, Size size, Size count) {
    if (array == Py_None) return (Table){0};
    Table given = table_of(call, array, size, count, false);
    Table turned = {scratch(call, given.columns * padded(size), 8), given.columns, size, padded(size)};
    for (Size c = 0; !call->failed && c < size; c++)
        for (Size j = 0; j < given.columns; j++) turned.data[j * turned.stride + c] = given.data[c * given.stride + j];
    return turned;
}

/* Reads a tuple of (codes, table, values). */
static Effect *effects_of(Call *call, PyObject *tuple, Size rows, Size columns, bool writable) {
    PyObject *codes, *table, *values;
    Effect *effects = scratch(call, PyTuple_Size(tuple), sizeof(Effect));
    for (Size e = 0; e < PyTuple_Size(tuple); e++) {
        if (!UNPACK(call, PyTuple_GetItem(tuple, e), "OOO", &codes, &table, &values)) break;
        effects[e].codes = codes_of(call, codes, rows);
        effects[e].table = table_of(call, table, ANY, columns, writable);
        if (values != Py_None) effects[e].values = column_of(call, values, rows);
    }
    return effects;
}

static void open_reader(Call *call, PyObject *view, Reader *reader) {
    PyObject *columns, *origin, *weights, *effects, *basis;
    if (!UNPACK(call, view, "nO!OOO!nO", &reader->rows, &PyTuple_Type, &columns, &origin, &weights, &PyTuple_Type,
                &effects, &reader->before_basis, &basis))
        return;
    require(call, !outside(reader->rows, INT32_MAX), "The number of rows is out of range.");
    Size k = reader->k = PyTuple_Size(columns);
    reader->width = padded(k + 1);
    reader->neffects = PyTuple_Size(effects);
    reader->basis = combinations_of(call, basis, k + 1, k);
    if (weights != Py_None) reader->weights = column_of(call, weights, reader->rows);
    reader->columns = scratch(call, k, sizeof(Column));
    reader->effects = effects_of(call, effects, reader->rows, k, false);
    reader->tile = scratch(call, TILE * reader->width, 8);
    reader->spare = scratch(call, TILE * reader->width, 8);
    const double *given_origin = vector_of(call, origin, FLOAT64, &k, false);
    if ((reader->origin = scratch(call, reader->width, 8)) && k) memcpy(reader->origin, given_origin, k * 8);
    for (Size j = 0; !call->failed && j < k; j++)
        reader->columns[j] = column_of(call, PyTuple_GetItem(columns, j), reader->rows);
    for (int i = 0; i < TILE; i++) reader->weight[i] = reader->ones[i] = 1;
}

/* Copies the levels of the tile's rows, and finds their range. Without codes, every row has the level 0. */
INLINE void read_levels(const Reader *reader, const int32_t *codes, int32_t *level, uint32_t range[2]) {
    uint32_t low = UINT32_MAX, high = 0; /* a negative code counts as a very high one */
    int count = reader->count;
    const int32_t *source = level;
    if (!codes) memset(level, 0, count * sizeof *level);
    else if (reader->consecutive) source = codes + reader->row[0];
    else for (int i = 0; i < count; i++) level[i] = codes[reader->row[i]];
    for (int i = 0; i < count; i++) {
        uint32_t code = level[i] = source[i];
        low = code < low ? code : low;
        high = code > high ? code : high;
    }
    range[0] = low;
    range[1] = high;
}

INLINE bool is_own(const Share *share, int32_t level) {
    return !outside(level - share->first, share->last - share->first);
}

/* Asks the cache for the rows of a table that the share will soon need, unless they follow one another anyway.
 * These codes are not checked yet, which is harmless: a prefetch reads nothing and cannot fail. */
INLINE void fetch_ahead(const Share *share, int count, const int32_t *codes, Table table) {
    Size start = share->next + AHEAD;
    if (!codes || table.rows * table.columns < CACHED || start + count > share->stop) return;
    if (!outside((int64_t)codes[start + count - 1] - codes[start], count)) return;
    uintptr_t address[TILE], stride = table.stride * 8, last = (table.columns - 1) * 8;
    int kept = 0;
    for (Size row = start; row < start + count; row++) {
        address[kept] = (uintptr_t)table.data + codes[row] * stride;
        kept += !share->codes || is_own(share, share->codes[row]);
    }
    for (uintptr_t offset = 0; offset < last + (stride % 64 ? 64 : 1); offset += 64)
        for (int i = 0; i < kept; i++) __builtin_prefetch((void *)(address[i] + (offset < last ? offset : last)), 0, 1);
}

/* Asks the cache for the rows that come some tiles later. A processor does not look that far ahead by itself. */
INLINE void fetch_columns(const Reader *reader, Size start, int count) {
    for (const Column *column = reader->columns; column < reader->columns + reader->k; column++) {
        if (column->stride != column->size) continue;
        uintptr_t first = (uintptr_t)column->data + (start + COLUMNS_AHEAD) * column->size;
        for (Size offset = 0; offset < count * column->size; offset += 64)
            __builtin_prefetch((void *)(first + offset), 0, 2);
    }
}

/* Takes the share's rows among the next few, of which there may be none. `out` is the table that they add to. */
INLINE bool choose_rows(Reader *reader, Share *share, Table out) {
    Size most = reader->width > 8 ? TILE : NARROW_TILE;
    int count = reader->count = (int)(share->stop - share->next < most ? share->stop - share->next : most);
    int32_t start = reader->row[0] = (int32_t)share->next;
    uint32_t range[2];
    share->next += count;
    reader->consecutive = true;
    read_levels(reader, share->codes, reader->level, range);
    if (outside(range[1], share->levels)) return false;
    if (range[1] < share->first || range[0] >= share->last) {
        reader->count = 0;
        return true;
    }
    fetch_columns(reader, start, count);
    fetch_ahead(share, count, share->codes, out);
    for (Effect *effect = reader->effects; effect < reader->effects + reader->neffects; effect++)
        fetch_ahead(share, count, effect->codes, effect->table);
    if (range[0] >= share->first && range[1] < share->last) return true;
    int kept = 0;
    for (int i = 0; i < count; i++) { /* without a branch, which shuffled codes would mispredict */
        int32_t level = reader->level[kept] = reader->level[i];
        reader->row[kept] = start + i;
        kept += is_own(share, level);
    }
    reader->count = kept;
    reader->consecutive = false;
    return true;
}

#define CONVERT(type, address) \
    for (int i = 0; i < count; i++) { \
        type value; \
        memcpy(&value, address, sizeof value); \
        staged[i] = (double)value; \
    }
#define AS_CONVERSION(name, type) \
    case name: \
        if (!reader->consecutive) CONVERT(type, data + row[i] * stride) \
        else if (stride == sizeof(type)) CONVERT(type, first + i * sizeof(type)) \
        else CONVERT(type, first + i * stride) \
        break;

VECTORISED static void convert(const Reader *reader, const Column *column, double *restrict staged) {
    const int32_t *row = reader->row;
    Size stride = column->stride;
    const char *data = column->data, *first = data + row[0] * stride;
    int count = reader->count;
    switch (column->type == BOOL ? UINT8 : column->type) {
        FOR_EACH_TYPE(AS_CONVERSION)
    default: break;
    }
    for (int i = 0; column->type == BOOL && i < count; i++) staged[i] = staged[i] != 0;
}

/* Returns the tile's rows of a column as adjacent doubles, which can be read four at a time. */
INLINE const double *read_column(const Reader *reader, const Column *column, double *staged) {
    bool in_place = column->type == FLOAT64 && column->stride == 8 && (uintptr_t)column->data % 8 == 0;
    if (in_place && reader->consecutive && reader->count % 4 == 0)
        return (const double *)(const void *)column->data + reader->row[0];
    convert(reader, column, staged);
    return staged;
}

INLINE void combine_rows(const double *tile, int count, Size k, const double *combination, double *restrict combined) {
    for (int i = 0; i < count; i += 4) {
        Quad sums[4];
        for (int r = 0; r < 4; r++) sums[r] = QUAD(tile + (i + r) * padded(k + 1)) * QUAD(combination);
        for (Size c = 4; c <= k; c += 4)
            for (int r = 0; r < 4; r++) sums[r] += QUAD(tile + (i + r) * padded(k + 1) + c) * QUAD(combination + c);
        transpose(sums);
        QUAD(combined + i) = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
}

/* Fills `combined`, which has TILE places, with the product of each of the tile's rows and a combination. */
VECTORISED static void combine(const Reader *reader, Table combinations, Size which, double *combined) {
    const double *combination = combinations.data + which * combinations.stride;
    UNROLLED(k, reader->k, combine_rows(reader->tile, reader->count, k, combination, combined));
}

INLINE void subtract_rows(double *tile, int count, Size k, Table table, const int32_t *level, const double *factor) {
    if (factor)
        for (int i = 0; i < count; i++)
            add_multiple(tile + i * padded(k + 1), -factor[i], table.data + level[i] * table.stride, k);
    else
        for (int i = 0; i < count; i++)
            add_multiple(tile + i * padded(k + 1), -1, table.data + level[i] * table.stride, k);
}

INLINE bool subtract_effect(Reader *reader, const Effect *effect) {
    int32_t level[TILE];
    uint32_t range[2];
    read_levels(reader, effect->codes, level, range);
    if (outside(range[1], effect->table.rows)) return false;
    const double *factor = effect->values.data ? read_column(reader, &effect->values, reader->staged[0]) : NULL;
    UNROLLED(k, reader->k, subtract_rows(reader->tile, reader->count, k, effect->table, level, factor));
    return true;
}

static void change_basis(Reader *reader) {
    for (Size j = 0; j < reader->k; j++) combine(reader, reader->basis, j, reader->spare + j * TILE);
    for (int i = 0; i < reader->count; i++)
        for (Size j = 0; j < reader->k; j++) reader->tile[i * reader->width + j] = reader->spare[j * TILE + i];
}

/* Fills the tile with the chosen rows. A row without weight becomes zeros, whatever it held. */
VECTORISED static bool load_tile(Reader *reader) {
    Size k = reader->k, width = reader->width;
    double *tile = reader->tile;
    int count = reader->count;
    if (!count) return true;
    for (Size j = 0; j <= k; j += 4) {
        const double *source[4];
        for (Size c = j; c < j + 4; c++)
            if (c < k) source[c - j] = read_column(reader, reader->columns + c, reader->staged[c - j]);
            else source[c - j] = c == k ? reader->ones : reader->zeros;
        Quad origin = QUAD(reader->origin + j);
        for (int i = 0; i < count; i += 4) {
            Quad block[4] = {QUAD(source[0] + i), QUAD(source[1] + i), QUAD(source[2] + i), QUAD(source[3] + i)};
            transpose(block);
            for (int r = 0; r < 4; r++) QUAD(tile + (i + r) * width + j) = block[r] - origin;
        }
    }
    for (Size e = 0; e <= reader->neffects; e++) {
        if (e == reader->before_basis && reader->basis.data) change_basis(reader);
        if (e < reader->neffects && !subtract_effect(reader, reader->effects + e)) return false;
    }
    if (!reader->weights.data) return true;
    const double *weight = read_column(reader, &reader->weights, reader->staged[0]);
    for (int i = 0; i < count; i++)
        if ((reader->weight[i] = weight[i]) == 0) memset(tile + i * width, 0, k * 8);
    return true;
}

#endif
