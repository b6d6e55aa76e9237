/* Hands Python's arrays to the recursions, and frees the GIL. calls.py checks their shapes. */

#include <Python.h>

#include "recursions.h"

/* The arrays that every call begins with, and then the recursion's own. */
enum { LAYOUT, MA_POLE, THETA, FIRST, V, Y, STATES, OWN, MAX_ARRAYS = OWN + 4 };
typedef enum { SIMULATE, PULL_BACK, JACOBIAN } Recursion;

static void *take(char *memory, size_t *used, Index n, size_t size) {
    char *start = memory ? memory + *used : NULL;
    *used += n * size;
    return start;
}

/* Share out the working memory, and return its size. With none, only measure. */
static size_t furnish(Run *run, char *memory) {
#define TAKE(array, n) array = take(memory, &used, n, sizeof *array)
    const Layout *s = run->model.layout;
    Cotangents *d = &run->d;
    size_t used = 0;
    TAKE(d->neurons, s->n_neurons);
    TAKE(d->phi_f, s->state.columns);
    TAKE(d->phi_h, s->output.columns);
    TAKE(d->w, s->n_outputs);
    TAKE(d->h, s->n_outputs);
    TAKE(d->expected, s->n_outputs);
    TAKE(d->z, s->order);
    TAKE(d->z_next, s->order);
    TAKE(d->prediction, s->n_outputs);
    TAKE(d->z0, s->order);
    TAKE(d->theta, s->n_parameters);
    for (Step *at = run->steps; at < run->steps + WINDOW / LANES; at++) {
        TAKE(at->z, s->order);
        TAKE(at->y, s->n_outputs);
        TAKE(at->neurons, s->n_neurons);
        TAKE(at->slopes, s->n_neurons);
        TAKE(at->phi_f, s->state.columns);
        TAKE(at->phi_h, s->output.columns);
        TAKE(at->w, s->n_outputs);
        TAKE(at->prediction, s->n_outputs);
    }
    return used;
}

/* Return false if there is no memory to work in. */
static bool compute(Recursion recursion, const Py_buffer *a) {
    Model model = {a[LAYOUT].buf, a[THETA].buf, *(double *)a[MA_POLE].buf};
    Run run = {model, a[FIRST].len, a[FIRST].buf, a[V].buf, a[Y].buf, .states = a[STATES].buf};
    char *memory = calloc(furnish(&run, NULL) + sizeof(Lanes), 1);
    if (!memory) return false;
    furnish(&run, memory + -(uintptr_t)memory % sizeof(Lanes)); /* aligned */
    a += OWN;
    switch (recursion) {
    case SIMULATE: simulate(&run, a[0].buf); break;
    case PULL_BACK: pull_back(&run, a[0].buf, a[1].buf, a[2].buf); break;
    case JACOBIAN: jacobian(&run, a[0].buf, a[1].buf, a[2].buf, a[3].buf); break;
    }
    free(memory);
    return true;
}

static PyObject *call(Recursion recursion, int n_own, PyObject *arguments) {
    Py_buffer arrays[MAX_ARRAYS];
    int n = 0, wanted = OWN + n_own;
    if (PyTuple_Size(arguments) != wanted)
        return PyErr_Format(PyExc_TypeError, "Expected %d arrays.", wanted);
    for (; n < wanted; n++)
        if (PyObject_GetBuffer(PyTuple_GetItem(arguments, n), arrays + n, PyBUF_SIMPLE)) break;
    bool done = false;
    if (n == wanted) {
        Py_BEGIN_ALLOW_THREADS
        done = compute(recursion, arrays);
        Py_END_ALLOW_THREADS
        if (!done) PyErr_NoMemory();
    }
    while (n--) PyBuffer_Release(arrays + n);
    return done ? Py_NewRef(Py_None) : NULL;
}

static PyObject *py_simulate(PyObject *self, PyObject *a) { return call(SIMULATE, 1, a); }
static PyObject *py_pull_back(PyObject *self, PyObject *a) { return call(PULL_BACK, 3, a); }
static PyObject *py_jacobian(PyObject *self, PyObject *a) { return call(JACOBIAN, 4, a); }

static PyMethodDef methods[] = {
    {"simulate", py_simulate, METH_VARARGS, NULL},
    {"pull_back", py_pull_back, METH_VARARGS, NULL},
    {"jacobian", py_jacobian, METH_VARARGS, NULL},
    {0},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_recursions", .m_methods = methods};

PyMODINIT_FUNC PyInit__recursions(void) { return PyModuleDef_Init(&module); }
