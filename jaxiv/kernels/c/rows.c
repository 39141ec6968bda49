/* The passes over a table's rows. rows.py says what each of them computes. */
#include "tiles.h"

#define TOGETHER 4 /* combinations whose sums fit in the registers */

static void check_share(Call *call, const Reader *reader, const Share *share) {
    require(call, 0 <= share->next && share->stop <= reader->rows, "The rows are out of range.");
    require(call, 0 <= share->first && share->first <= share->last && share->last <= share->levels,
            "The levels are out of range.");
}

static bool residuals_loop(Reader *reader, const int32_t *positions, Size start, Table combinations, Table out) {
    double combined[TILE];
    reader->consecutive = !positions;
    for (Size done = 0; done < out.columns; done += TILE) {
        int count = reader->count = out.columns - done < TILE ? (int)(out.columns - done) : TILE;
        for (int i = 0; i < count; i++) {
            Size row = positions ? positions[done + i] : start + done + i;
            if (outside(row, reader->rows)) return false;
            reader->row[i] = (int32_t)row;
        }
        if (!load_tile(reader)) return false;
        for (Size j = 0; j < out.rows; j++) {
            double *target = out.data + j * out.stride + done;
            if (combinations.data) {
                combine(reader, combinations, j, combined);
                memcpy(target, combined, count * 8);
            } else {
                for (int i = 0; i < count; i++) target[i] = reader->tile[i * reader->width + j];
            }
        }
    }
    return true;
}

PyObject *residuals(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *view, *at, *matrix, *target;
    int start;
    if (!PyArg_ParseTuple(arguments, "OOiOO", &view, &at, &start, &matrix, &target)) return NULL;
    Call call = {0};
    Reader reader = {0};
    open_reader(&call, view, &reader);
    Table combinations = combinations_of(&call, matrix, reader.k + 1, ANY);
    Table out = table_of(&call, target, matrix == Py_None ? reader.k : combinations.rows, ANY, true);
    const int32_t *positions = codes_of(&call, at, out.columns);
    WITHOUT_GIL(call, residuals_loop(&reader, positions, start, combinations, out));
    return finish(&call, NULL);
}

/* Adds each of the tile's rows, times each of `count` factors, to as many sums of its level. A factor has TILE places.
 * A run of one level's rows goes into eight columns of all the sums at once. */
INLINE void add_runs(const Reader *reader, Size k, int count, const double *factors, double *sums, Size stride) {
    for (int first = 0, stop; first < reader->count; first = stop) {
        stop = end_of_run(reader, first);
        for (Size start = 0; start <= k; start += 8) {
            double *target = sums + reader->level[first] * stride + start;
            Narrow sum[TOGETHER];
            for (int j = 0; j < count; j++) load_narrow(sum + j, target + j * (k + 1), k + 1 - start);
            for (int i = first; i < stop; i++)
                for (int j = 0; j < count; j++) {
                    sum[j].low += factors[j * TILE + i] * QUAD(reader->tile + i * padded(k + 1) + start);
                    sum[j].high += factors[j * TILE + i] * QUAD(reader->tile + i * padded(k + 1) + start + 4);
                }
            for (int j = 0; j < count; j++) store_narrow(target + j * (k + 1), k + 1 - start, sum + j);
        }
    }
}

INLINE void add_rows(const Reader *reader, Size k, const double *factor, double *sums, Size stride) {
    const double *tile = reader->tile;
    if (k < 8 && has_runs(reader)) add_runs(reader, k, 1, factor, sums, stride);
    else for (int i = 0, count = reader->count; i < count; i++)
        add_multiple(sums + reader->level[i] * stride, factor[i], tile + i * padded(k + 1), k + 1);
}

/* Returns the weights of the tile's rows, times a slope's values if there are any. `sloped` is room for those. */
INLINE const double *sloped_weights(Reader *reader, const Column *slope, double *sloped) {
    if (!slope->data || !reader->count) return reader->weight;
    const double *values = read_column(reader, slope, reader->staged[0]);
    for (int i = 0; i < reader->count; i++) sloped[i] = reader->weight[i] == 0 ? 0 : reader->weight[i] * values[i];
    return sloped;
}

/* Adds the tile's rows to their levels in the effect's table. */
INLINE bool add_to_effect(Reader *reader, const Effect *effect) {
    double sloped[TILE];
    uint32_t range[2];
    read_levels(reader, effect->codes, reader->level, range);
    if (outside(range[1], effect->table.rows)) return false;
    const double *weight = sloped_weights(reader, &effect->values, sloped);
    UNROLLED(k, reader->k, add_rows(reader, k, weight, effect->table.data, effect->table.stride));
    return true;
}

/* Adds the products of four columns of `left` with eight of `right`, over the tile's rows, to a block of `sums`. */
INLINE void add_block(const Reader *reader, const double *left, const double *right, double *sums, Size stride) {
    Quad low[4] = {{0}}, high[4] = {{0}};
    for (Size at = 0, width = reader->width, stop = reader->count * width; at < stop; at += width)
        for (int r = 0; r < 4; r++) {
            low[r] += left[at + r] * QUAD(right + at);
            high[r] += left[at + r] * QUAD(right + at + 4);
        }
    for (int r = 0; r < 4; r++) {
        QUAD(sums + r * stride) += low[r];
        QUAD(sums + r * stride + 4) += high[r];
    }
}

INLINE void add_squares(const Reader *reader, const double *left, const double *right, double *sums) {
    Quad low = {0}, high = {0};
    for (Size at = 0, width = reader->width, stop = reader->count * width; at < stop; at += width) {
        low += QUAD(left + at) * QUAD(right + at);
        high += QUAD(left + at + 4) * QUAD(right + at + 4);
    }
    QUAD(sums) += low;
    QUAD(sums + 4) += high;
}

/* Adds the products of the tile's rows, each times its factor if there are any. */
INLINE void add_products(Reader *reader, const double *factor, Table out) {
    Size width = reader->width;
    double *weighted = factor ? reader->spare : reader->tile;
    for (int i = 0; factor && i < reader->count; i++)
        for (Size j = i * width; j < (i + 1) * width; j += 4) QUAD(weighted + j) = factor[i] * QUAD(reader->tile + j);
    for (Size b = 0; b < width; b += 8) {
        if (out.rows == 1) add_squares(reader, weighted + b, reader->tile + b, out.data + b);
        for (Size a = 0; out.rows > 1 && a < b + 8 && a <= reader->k; a += 4)
            add_block(reader, weighted + a, reader->tile + b, out.data + a * out.stride + b, out.stride);
    }
}

VECTORISED static bool cross_products_loop(Reader *reader, Share share, Table out, const Effect *sums, Size count) {
    while (share.next < share.stop) {
        if (!choose_rows(reader, &share, (Table){0}) || !load_tile(reader)) return false;
        for (Size e = 0; e < count; e++)
            if (!add_to_effect(reader, sums + e)) return false;
        add_products(reader, reader->weights.data ? reader->weight : NULL, out);
    }
    return true;
}

/* Adds to the upper triangle of `out`, or to its one row for the diagonal alone, and to some effects' level sums. */
PyObject *cross_products(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *view, *target, *effects;
    Share share = {.levels = 1, .last = 1};
    int diagonal;
    if (!PyArg_ParseTuple(arguments, "OnnpOO!", &view, &share.next, &share.stop, &diagonal, &target, &PyTuple_Type,
                          &effects))
        return NULL;
    Call call = {0};
    Reader reader = {0};
    open_reader(&call, view, &reader);
    Table out = table_of(&call, target, diagonal ? 1 : reader.width, reader.width, true);
    const Effect *sums = effects_of(&call, effects, reader.rows, reader.k + 1, true);
    Size count = PyTuple_Size(effects);
    check_share(&call, &reader, &share);
    WITHOUT_GIL(call, cross_products_loop(&reader, share, out, sums, count));
    return finish(&call, NULL);
}

/* What is summed for each row, beside its weight. */
typedef struct { Column values; const double *grid; Table combinations; int squared; } Terms;

INLINE void add_rows_on_grid(const Reader *reader, const double *factor, const double *grid, Table out) {
    Size size = reader->k + 1;
    for (int i = 0; i < reader->count; i++)
        for (Size j = 0; j < size; j++) {
            double term = factor[i] * reader->tile[i * reader->width + j];
            double coarse = __builtin_rint(term / grid[j]) * grid[j];
            out.data[reader->level[i] * out.stride + j] += coarse;
            out.data[reader->level[i] * out.stride + size + j] += term - coarse;
        }
}

/* Adds each of the tile's rows times its weight and each of its combinations. */
INLINE void add_combined(const Reader *reader, const double *weight, Table combinations, Table out) {
    double factors[TOGETHER][TILE];
    for (Size j = 0, count; j < combinations.rows; j += count) {
        count = reader->width > 8 && j + TOGETHER <= combinations.rows && has_runs(reader) ? TOGETHER : 1;
        for (Size c = 0; c < count; c++) {
            combine(reader, combinations, j + c, factors[c]);
            for (int i = 0; i < reader->count; i++) factors[c][i] *= weight[i];
        }
        double *sums = out.data + j * (reader->k + 1);
        if (count == TOGETHER) add_runs(reader, reader->k, TOGETHER, factors[0], sums, out.stride);
        else UNROLLED(k, reader->k, add_rows(reader, k, factors[0], sums, out.stride));
    }
}

VECTORISED static bool level_sums_loop(Reader *reader, Share share, Terms terms, Table out) {
    double sloped[TILE], combined[TILE];
    while (share.next < share.stop) {
        if (!choose_rows(reader, &share, out) || !load_tile(reader)) return false;
        const double *weight = sloped_weights(reader, &terms.values, sloped);
        int count = reader->count;
        if (!count) continue;
        if (!terms.squared) add_combined(reader, weight, terms.combinations, out);
        for (Size j = 0; terms.squared && j < terms.combinations.rows; j++) {
            combine(reader, terms.combinations, j, combined);
            for (int i = 0; i < count; i++)
                out.data[reader->level[i] * out.stride + j] += weight[i] * combined[i] * combined[i];
        }
        if (terms.combinations.data) continue;
        if (terms.grid) add_rows_on_grid(reader, weight, terms.grid, out);
        else UNROLLED(k, reader->k, add_rows(reader, k, weight, out.data, out.stride));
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
    Reader reader = {0};
    open_reader(&call, view, &reader);
    if (values != Py_None) terms.values = column_of(&call, values, reader.rows);
    terms.grid = values_of(&call, grid, reader.k + 1);
    terms.combinations = combinations_of(&call, matrix, reader.k + 1, ANY);
    Size width = (1 + (grid != Py_None)) * (reader.k + 1);
    if (matrix != Py_None) width = terms.combinations.rows * (terms.squared ? 1 : reader.k + 1);
    Table out = table_of(&call, target, ANY, width, true);
    share.codes = codes_of(&call, codes, reader.rows);
    share.levels = out.rows;
    check_share(&call, &reader, &share);
    WITHOUT_GIL(call, level_sums_loop(&reader, share, terms, out));
    return finish(&call, NULL);
}

/* A level's row of `out` starts with its weight and its mean. Each row moves them by West's (1979) update, under which
 * a constant column deviates by exactly zero. The tile is left with each row's gap from the mean before it. The
 * products of the gaps, each times its `factor`, add up to the level's within products. */
INLINE void merge_rows(const Reader *reader, Size k, Table out, double *restrict factor) {
    double *tile = reader->tile;
    for (int i = 0, count = reader->count; i < count; i++) {
        double *restrict moments = out.data + reader->level[i] * out.stride, *restrict gap = tile + i * padded(k + 1);
        double before = moments[0], weight = reader->weight[i], portion = weight == 0 ? 0 : weight / (before + weight);
        moments[0] = before + weight;
        factor[i] = before * portion;
        add_multiple(gap, -1, moments + 1, k);
        add_multiple(moments + 1, portion, gap, k);
    }
}

INLINE void merge_runs(const Reader *reader, Size k, Table out, double *restrict factor) {
    double *tile = reader->tile;
    for (int i = 0, count = reader->count; i < count;) {
        int32_t current = reader->level[i];
        double *moments = out.data + current * out.stride, before = moments[0];
        Narrow mean;
        load_narrow(&mean, moments + 1, k);
        for (; i < count && reader->level[i] == current; i++) {
            double weight = reader->weight[i], portion = weight == 0 ? 0 : weight / (before + weight);
            factor[i] = before * portion;
            before += weight;
            mean.low += portion * (QUAD(tile + 8 * i) -= mean.low);
            mean.high += portion * (QUAD(tile + 8 * i + 4) -= mean.high);
        }
        moments[0] = before;
        store_narrow(moments + 1, k, &mean);
    }
}

/* Adds the products of the gaps to the triangle that follows each level's mean. */
INLINE void add_triangles(const Reader *reader, Size k, Table out, const double *factor) {
    for (int i = 0, count = reader->count; i < count; i++) {
        double *restrict within = out.data + reader->level[i] * out.stride + 1 + k;
        const double *gap = reader->tile + i * padded(k + 1);
#pragma GCC unroll 7
        for (Size j = 0; j < k; j++) {
            add_multiple(within, factor[i] * gap[j], gap + j, k - j);
            within += k - j;
        }
    }
}

VECTORISED static bool level_moments_loop(Reader *reader, Share share, Table out, Table pooled) {
    double factor[TILE];
    while (share.next < share.stop) {
        if (!choose_rows(reader, &share, out) || !load_tile(reader)) return false;
        if (reader->width == 8 && has_runs(reader)) UNROLLED(k, reader->k, merge_runs(reader, k, out, factor))
        else UNROLLED(k, reader->k, merge_rows(reader, k, out, factor))
        if (out.columns > reader->k + 1) UNROLLED(k, reader->k, add_triangles(reader, k, out, factor));
        if (pooled.data) add_products(reader, factor, pooled);
    }
    return true;
}

/* The within products go to each level's row if it has room, and to the upper triangle of `pooled` if that is given. */
PyObject *level_moments(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *view, *codes, *target, *products;
    Share share;
    if (!PyArg_ParseTuple(arguments, "OOOOnnnn", &view, &codes, &target, &products, &share.next, &share.stop,
                          &share.first, &share.last))
        return NULL;
    Call call = {0};
    Reader reader = {0};
    open_reader(&call, view, &reader);
    Table out = table_of(&call, target, ANY, ANY, true);
    Table pooled = products == Py_None ? (Table){0} : table_of(&call, products, reader.width, reader.width, true);
    Size size = reader.k + 1;
    require(&call, out.columns == size || out.columns == size * (size + 1) / 2, "The moments have the wrong width.");
    share.codes = codes_of(&call, codes, reader.rows);
    share.levels = out.rows;
    check_share(&call, &reader, &share);
    WITHOUT_GIL(call, level_moments_loop(&reader, share, out, pooled));
    return finish(&call, NULL);
}
