#include "arguments.h"

#include <string.h>

void begin(struct call *call, Py_ssize_t given, Py_ssize_t expected) {
    call->failed = call->views_held = call->copies_held = 0;
    require(call, given == expected, "wrong number of arguments");
}

PyObject *end(struct call *call, PyObject *result) {
    while (call->views_held) PyBuffer_Release(&call->views[--call->views_held]);
    while (call->copies_held) PyMem_Free(call->copies[--call->copies_held]);
    return result;
}

int require(struct call *call, int condition, const char *message) {
    if (!call->failed && !condition) PyErr_SetString(PyExc_ValueError, message), call->failed = 1;
    return !call->failed;
}

void *scratch(struct call *call, count bytes) {
    void *memory = call->failed ? NULL : PyMem_Malloc((size_t)bytes);
    if (memory) call->copies[call->copies_held++] = memory;
    else if (!call->failed) PyErr_NoMemory(), call->failed = 1;
    return memory;
}

static int holds(const Py_buffer *view, int kind) {
    const char *format = view->format + (view->format[0] == '=' || view->format[0] == (PY_LITTLE_ENDIAN ? '<' : '>'));
    if (!format[0] || format[1]) return 0;
    return kind == 'd' ? format[0] == 'd' : strchr("ilq", format[0]) && view->itemsize == kind;
}

struct array array_of(struct call *call, PyObject *object, int kind, enum use use) {
    struct array array = {0};
    Py_buffer *view = &call->views[call->views_held];
    if (call->failed || (call->failed = PyObject_GetBuffer(object, view, use == WRITE ? PyBUF_RECORDS : PyBUF_RECORDS_RO))) return array;
    call->views_held++;
    if (!require(call, view->ndim > 0 && holds(view, kind), "an array has the wrong type")) return array;
    array = (struct array){view->buf, view->len / view->itemsize, view->shape[0], 0, view->ndim};
    array.columns = array.rows ? array.entries / array.rows : 0;
    if (PyBuffer_IsContiguous(view, 'C') && (use == READ_UNALIGNED || (uintptr_t)view->buf % (uintptr_t)view->itemsize == 0)) return array;
    if (require(call, use != WRITE, "a result must be contiguous and aligned") && (array.data = scratch(call, view->len)))
        call->failed = PyBuffer_ToContiguous(array.data, view, view->len, 'C');
    return array;
}

count arrays_of(struct call *call, PyObject *sequence, struct array arrays[MAX_ORDER]) {
    if (!require(call, PyList_Check(sequence) || PyTuple_Check(sequence), "expected a list or a tuple of arrays")) return 0;
    const count number = PySequence_Size(sequence);
    require(call, 0 < number && number <= MAX_ORDER, "too few or too many arrays");
    for (count n = 0; n < number && !call->failed; n++) {
        arrays[n] = array_of(call, PyList_Check(sequence) ? PyList_GetItem(sequence, n) : PyTuple_GetItem(sequence, n), 'd', READ);
        require(call, arrays[n].axes == 2 && arrays[n].entries > 0, "expected matrices with entries");
    }
    return call->failed ? 0 : number;
}

count integer_of(struct call *call, PyObject *object) {
    const count value = call->failed ? 0 : PyLong_AsSsize_t(object);
    call->failed |= value == -1 && PyErr_Occurred();
    return value;
}

double number_of(struct call *call, PyObject *object) {
    const double value = call->failed ? 0 : PyFloat_AsDouble(object);
    call->failed |= value == -1 && PyErr_Occurred();
    return value;
}
