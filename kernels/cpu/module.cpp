// The kernels as a Python module: name_float32(...) and name_float64(...) take arrays and numbers.

#include <Python.h>

#include "entries.h"

namespace {

// Returns false with a Python error set. `view` holds an array until it is released.
bool read(PyObject* object, Parameter parameter, Argument& argument, Py_buffer& view) {
    view.obj = nullptr;
    if (!parameter.array) {
        if (parameter.real) return (argument.real = PyFloat_AsDouble(object)) != -1 || !PyErr_Occurred();
        return (argument.whole = PyLong_AsLongLong(object)) != -1 || !PyErr_Occurred();
    }
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (parameter.writable ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(object, &view, flags) < 0) return false;
    argument.array = view.buf;
    const char* kinds = parameter.real ? "fd" : "Bilq";
    if (view.itemsize == parameter.size && std::strchr(kinds, view.format[view.format[0] == '='])) return true;
    PyErr_Format(PyExc_TypeError, "a kernel got an array of the wrong type ('%s')", view.format);
    return false;
}

// `number` is the kernel's place in ENTRIES.
PyObject* launch(PyObject* number, PyObject* const* objects, Py_ssize_t count) {
    const Entry& entry = ENTRIES[PyLong_AsLong(number)];
    if (count != entry.count)
        return PyErr_Format(PyExc_TypeError, "%s takes %d arguments, not %zd", entry.name, entry.count, count);
    Argument arguments[MOST_ARGUMENTS];
    Py_buffer views[MOST_ARGUMENTS];
    int seen = 0;
    bool sound = true;
    for (; sound && seen < count; ++seen)
        sound = read(objects[seen], entry.parameters[seen], arguments[seen], views[seen]);
    if (sound) {
        Py_BEGIN_ALLOW_THREADS
        entry.call(arguments);
        Py_END_ALLOW_THREADS
    }
    while (seen--)
        if (views[seen].obj) PyBuffer_Release(views + seen);
    return sound ? Py_NewRef(Py_None) : nullptr;
}

int add_kernels(PyObject* module) {
    static PyMethodDef method = {"kernel", (PyCFunction)(void (*)())launch, METH_FASTCALL, nullptr};
    for (const Entry& entry : ENTRIES) {
        PyObject* number = PyLong_FromLong(&entry - ENTRIES);
        PyObject* function = number ? PyCFunction_New(&method, number) : nullptr;
        int status = PyModule_AddObjectRef(module, entry.name, function);
        Py_XDECREF(function);
        Py_XDECREF(number);
        if (status < 0) return -1;
    }
    return 0;
}

PyObject* best_target(PyObject*, PyObject*) {
    const char* name = "baseline";
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) name = "avx2";
    if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq"))
        name = "avx512";
#endif
    return PyUnicode_FromString(name);
}

PyObject* threads(PyObject*, PyObject*) { return PyLong_FromLong(pool::threads); }

PyObject* use_threads(PyObject*, PyObject* object) {
    long count = PyLong_AsLong(object);
    if (PyErr_Occurred()) return nullptr;
    pool::threads = clamp(count, 1L, long(pool::MOST_THREADS));
    Py_RETURN_NONE;
}

PyObject* digest(PyObject*, PyObject*) { return PyUnicode_FromString(TB_DIGEST); }

PyMethodDef methods[] = {{"best_target", best_target, METH_NOARGS, nullptr},
                         {"threads", threads, METH_NOARGS, nullptr},
                         {"use_threads", use_threads, METH_O, nullptr},
                         {"digest", digest, METH_NOARGS, nullptr},
                         {}};
PyModuleDef_Slot slots[] = {{Py_mod_exec, (void*)add_kernels}, {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_tribox_cpu", nullptr, 0, methods, slots};

}  // namespace

#define TB_JOIN(a, b) a##b
#define TB_INIT(name) TB_JOIN(PyInit_, name)
PyMODINIT_FUNC TB_INIT(TB_MODULE)() { return PyModuleDef_Init(&definition); }
