/* Python's arrays as the kernels see them. Every type, length and stride is checked here, before any loop runs. */
#ifndef JAXIV_ARGUMENTS_H
#define JAXIV_ARGUMENTS_H

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* Where the loader can choose between two forms of a function, one uses AVX and the other runs on any x86-64. */
#if defined(__x86_64__) && defined(__GLIBC__) && __has_attribute(target_clones)
#define VECTORISED __attribute__((target_clones("fma", "default")))
#define VECTORISED_INTEGERS __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#define VECTORISED_INTEGERS
#endif
#define INLINE static inline __attribute__((always_inline))

typedef Py_ssize_t Size;
#define ANY ((Size)-1)

/* A column may hold any of these, with any stride and alignment. */
#define FOR_EACH_TYPE(DO) \
    DO(FLOAT64, double) DO(FLOAT32, float) DO(INT64, int64_t) DO(INT32, int32_t) DO(INT16, int16_t) DO(INT8, int8_t) \
    DO(UINT64, uint64_t) DO(UINT32, uint32_t) DO(UINT16, uint16_t) DO(UINT8, uint8_t)
#define AS_NAME(name, type) name,
typedef enum { FOR_EACH_TYPE(AS_NAME) BOOL, UNKNOWN } Type;

typedef struct { const char *data; Size rows, stride, size; Type type; } Column;
typedef struct { double *data; Size rows, columns, stride; } Table; /* the numbers of a row are adjacent */

/* What one call has borrowed or allocated. After an error, which is then set, the functions below do nothing. */
typedef struct Held { struct Held *next; Py_buffer view; } Held;
typedef struct { Held *held; bool failed; } Call;

void require(Call *call, bool condition, const char *message);
void *scratch(Call *call, Size count, Size size); /* zeros, aligned to a cache line */
Column column_of(Call *call, PyObject *array, Size rows);
Table table_of(Call *call, PyObject *array, Size rows, Size columns, bool writable);
void *vector_of(Call *call, PyObject *array, Type type, Size *length, bool writable); /* contiguous; ANY is filled in */
PyObject *finish(Call *call, PyObject *result);

/* These two give NULL for None. */
INLINE const int32_t *codes_of(Call *call, PyObject *array, Size rows) {
    return array == Py_None ? NULL : vector_of(call, array, INT32, &rows, false);
}

INLINE const double *values_of(Call *call, PyObject *array, Size rows) {
    return array == Py_None ? NULL : vector_of(call, array, FLOAT64, &rows, false);
}

/* Unpacks a tuple as PyArg_ParseTuple does, and tells whether that worked. */
#define UNPACK(call, tuple, ...) \
    (require(call, PyTuple_Check(tuple), "A tuple was expected."), \
     !((call)->failed = (call)->failed || !PyArg_ParseTuple(tuple, __VA_ARGS__)))

INLINE bool outside(int64_t code, Size count) { return (uint64_t)code >= (uint64_t)count; }

/* Runs a loop without the GIL, unless an argument was refused. The loop is false if it met a code out of range. */
#define WITHOUT_GIL(call, loop) \
    if (!(call).failed) { \
        PyThreadState *state = PyEval_SaveThread(); \
        bool in_range = loop; \
        PyEval_RestoreThread(state); \
        require(&(call), in_range, "A code or a position is out of range."); \
    }

/* Four doubles at any address. */
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(address) (*(Quad *)(address))

#define FOR_EACH_KERNEL(DO) \
    DO(residuals) DO(cross_products) DO(level_sums) DO(level_moments) \
    DO(survey) DO(code_range) DO(code_keys) DO(tabulate) DO(sort_by_level) DO(enclosing_levels) DO(last_rows) \
    DO(sparse_product) DO(subtract_product) DO(add_transposed_product) DO(add_gram) DO(nearest_centres) \
    DO(add_neighbours)
#define AS_DECLARATION(name) PyObject *name(PyObject *module, PyObject *arguments);
FOR_EACH_KERNEL(AS_DECLARATION)

#endif
