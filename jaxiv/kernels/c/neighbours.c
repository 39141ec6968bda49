/* Sums over each place's neighbours, within windows of longitude. See neighbours.py. */
#include "arguments.h"

#include <math.h>

enum { SPHERICAL, TRIANGULAR, FLAT };
enum { ROWS, ROWS_END, OTHERS, OTHERS_END, EDGES, WINDOW = EDGES + 4 }; /* the numbers that describe a window */

typedef struct { int distance, tapers; double reach, limit; } Weighting;

INLINE double weight_at(Weighting weighting, double square) {
    if (!weighting.tapers) return square <= weighting.limit;
    if (square > weighting.limit) return 0;
    double length = sqrt(square);
    if (weighting.distance == SPHERICAL) length = 2 * asin(length < 2 ? length / 2 : 1);
    return 1 - length / weighting.reach;
}

INLINE double weight_of(Weighting weighting, const double *a, const double *b) {
    double first = a[0] - b[0], second = a[1] - b[1], third = a[2] - b[2];
    if (weighting.distance == SPHERICAL) return weight_at(weighting, first * first + second * second + third * third);
    double east = fabs(second) > M_PI ? 2 * M_PI - fabs(second) : second;
    if (weighting.distance == TRIANGULAR) {
        east *= a[2] * b[2] - a[3] * b[3];
        return weight_at(weighting, first * first + east * east);
    }
    double from_a = weight_at(weighting, first * first + east * east * a[2] * a[2]);
    return (from_a + weight_at(weighting, first * first + east * east * b[2] * b[2])) / 2;
}

#define ROW(table, row) ((table).data + (row) * (table).stride)

VECTORISED static bool add_neighbours_loop(
    const int64_t *windows, Size count, const int64_t *keys, Table points, Weighting weighting, Table values,
    Table running, Table sums
) {
    for (const int64_t *window = windows; window < windows + count; window += WINDOW) {
        for (int at = 0; at < EDGES; at++)
            if (outside(window[at], points.rows + 1)) return false;
        double share = window[ROWS] == window[OTHERS] ? 0.5 : 1;
        Size edge[4] = {window[OTHERS], window[OTHERS], window[OTHERS], window[OTHERS]}, end = window[OTHERS_END];
        for (Size row = window[ROWS]; row < window[ROWS_END]; row++) {
            for (int at = 0; at < 4; at++)
                while (edge[at] < end && keys[edge[at]] < keys[row] + window[EDGES + at]) edge[at]++;
            double *sum = ROW(sums, row);
            for (Size j = 0; j < sums.columns && edge[1] < edge[2]; j += 4)
                QUAD(sum + j) += share * (QUAD(ROW(running, edge[2]) + j) - QUAD(ROW(running, edge[1]) + j));
            for (int side = 0; side < 4; side += 2)
                for (Size other = edge[side]; other < edge[side + 1]; other++) {
                    double weight = share * weight_of(weighting, ROW(points, row), ROW(points, other));
                    for (Size j = 0; j < sums.columns; j += 4) QUAD(sum + j) += weight * QUAD(ROW(values, other) + j);
                }
        }
    }
    return true;
}

PyObject *add_neighbours(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *arrays[6];
    Weighting weighting;
    if (!PyArg_ParseTuple(
            arguments, "OOO(ipdd)OOO", arrays, arrays + 1, arrays + 2, &weighting.distance, &weighting.tapers,
            &weighting.reach, &weighting.limit, arrays + 3, arrays + 4, arrays + 5
        ))
        return NULL;
    Call call = {0};
    Size count = ANY, rows = ANY;
    const int64_t *windows = vector_of(&call, arrays[0], INT64, &count, false);
    const int64_t *keys = vector_of(&call, arrays[1], INT64, &rows, false);
    require(&call, count % WINDOW == 0, "A window has eight numbers.");
    Table points = table_of(&call, arrays[2], rows, 4, false), values = table_of(&call, arrays[3], rows, ANY, false);
    require(&call, values.columns % 4 == 0, "The columns must come in fours.");
    Table running = table_of(&call, arrays[4], rows + 1, values.columns, false);
    Table sums = table_of(&call, arrays[5], rows, values.columns, true);
    WITHOUT_GIL(call, add_neighbours_loop(windows, count, keys, points, weighting, values, running, sums));
    return finish(&call, NULL);
}
