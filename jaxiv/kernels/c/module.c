/* The module jaxiv.kernels._compiled, and the checks of its arguments. It keeps no state and starts no thread. */
#include "arguments.h"

void require(Call *call, bool condition, const char *message) {
    if (!call->failed && !condition) {
        PyErr_SetString(PyExc_ValueError, message);
        call->failed = true;
    }
}

static Held *hold(Call *call, Size bytes) {
    if (call->failed) return NULL;
    Held *held = bytes < 0 ? NULL : PyMem_Calloc(1, sizeof(Held) + bytes);
    if (!held) {
        PyErr_NoMemory();
        call->failed = true;
        return NULL;
    }
    held->next = call->held;
    return call->held = held;
}

void *scratch(Call *call, Size count, Size size) {
    Held *held = hold(call, count < 0 || count > PY_SSIZE_T_MAX / 2 / size ? -1 : count * size + 64);
    return held ? (char *)(held + 1) + -(uintptr_t)(held + 1) % 64 : NULL;
}

static Py_buffer *borrow(Call *call, PyObject *array, int axes, bool writable) {
    Held *held = hold(call, 0);
    if (held && PyObject_GetBuffer(array, &held->view, writable ? PyBUF_RECORDS : PyBUF_RECORDS_RO) < 0)
        call->failed = true;
    require(call, call->failed || held->view.ndim == axes, "An array has the wrong number of axes.");
    return call->failed ? NULL : &held->view;
}

/* FOR_EACH_TYPE lists each kind from its type of 8 bytes down, so a type follows that one by its halvings in size. */
static Type type_of(const Py_buffer *view) {
    const char *format = view->format + (view->format[0] == '=');
    int halvings = 3 - __builtin_ctz((unsigned)view->itemsize | 8);
    if (strlen(format) != 1) return UNKNOWN;
    if (strchr("df", *format)) return FLOAT64 + halvings;
    if (strchr("qlihb", *format)) return INT64 + halvings;
    if (strchr("QLIHB", *format)) return UINT64 + halvings;
    return *format == '?' ? BOOL : UNKNOWN;
}

static void require_length(Call *call, Size length, Size wanted) {
    require(call, wanted == ANY || length == wanted, "An array has the wrong length.");
    require(call, length <= INT32_MAX, "An array is too long.");
}

static bool is_packed(const Py_buffer *view, Type type) {
    int last = view->ndim - 1;
    bool adjacent = view->shape[last] < 2 || view->strides[last] == view->itemsize;
    return type_of(view) == type && (!view->len || (adjacent && (uintptr_t)view->buf % view->itemsize == 0));
}

Column column_of(Call *call, PyObject *array, Size rows) {
    Py_buffer *view = borrow(call, array, 1, false);
    if (!view) return (Column){0};
    require_length(call, view->shape[0], rows);
    require(call, type_of(view) != UNKNOWN, "A column must hold booleans, integers, float32 or float64.");
    return (Column){view->buf, view->shape[0], view->strides[0], view->itemsize, type_of(view)};
}

Table table_of(Call *call, PyObject *array, Size rows, Size columns, bool writable) {
    Py_buffer *view = borrow(call, array, 2, writable);
    if (!view) return (Table){0};
    require_length(call, view->shape[0], rows);
    require_length(call, view->shape[1], columns);
    require(call, is_packed(view, FLOAT64) && view->strides[0] % 8 == 0, "A table must hold rows of float64.");
    return (Table){view->buf, view->shape[0], view->shape[1], view->strides[0] / 8};
}

void *vector_of(Call *call, PyObject *array, Type type, Size *length, bool writable) {
    Py_buffer *view = borrow(call, array, 1, writable);
    if (!view) return NULL;
    require_length(call, view->shape[0], *length);
    require(call, is_packed(view, type), "A vector has the wrong type, or is not contiguous.");
    *length = view->shape[0];
    return view->buf;
}

/* Gives everything back, and returns `result` or the error. NULL stands for a result of None. */
PyObject *finish(Call *call, PyObject *result) {
    for (Held *held = call->held, *next; held; held = next) {
        next = held->next;
        if (held->view.obj) PyBuffer_Release(&held->view);
        PyMem_Free(held);
    }
    if (PyErr_Occurred()) {
        Py_XDECREF(result);
        return NULL;
    }
    return result ? result : Py_NewRef(Py_None);
}

#define AS_METHOD(name) {#name, name, METH_VARARGS, NULL},
static PyMethodDef methods[] = {FOR_EACH_KERNEL(AS_METHOD){0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_methods = methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
