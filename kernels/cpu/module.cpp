// The kernels as a Python module: name_float32(...) and name_float64(...) take arrays and numbers.

#include <Python.h>

#include <tuple>

#include "target.h"
// Written by CMake: includes every family and lists its kernels.
#include "families.h"

namespace {

template <class P> struct Argument {
    P value;
    bool read(PyObject* object) {
        if constexpr (std::is_floating_point_v<P>) value = P(PyFloat_AsDouble(object));
        else value = P(PyLong_AsLongLong(object));
        return !(value == P(-1) && PyErr_Occurred());
    }
};

template <class E> struct Argument<E*> {
    E* value;
    Py_buffer view{};
    ~Argument() { if (view.obj) PyBuffer_Release(&view); }
    bool read(PyObject* object) {
        int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (std::is_const_v<E> ? 0 : PyBUF_WRITABLE);
        if (PyObject_GetBuffer(object, &view, flags) < 0) return false;
        value = static_cast<E*>(view.buf);
        const char* kinds = std::is_floating_point_v<E> ? "fd" : "Bilq";
        if (view.itemsize == sizeof(E) && std::strchr(kinds, view.format[view.format[0] == '='])) return true;
        PyErr_Format(PyExc_TypeError, "a kernel got an array of the wrong type ('%s')", view.format);
        return false;
    }
};

template <class... P, size_t... I>
PyObject* launch(void (*kernel)(P...), PyObject* const* objects, std::index_sequence<I...>) {
    std::tuple<Argument<P>...> arguments;
    if (!(std::get<I>(arguments).read(objects[I]) && ...)) return nullptr;
    Py_BEGIN_ALLOW_THREADS
    kernel(std::get<I>(arguments).value...);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

template <class... P> PyObject* launch(void (*kernel)(P...), PyObject* const* objects, Py_ssize_t count) {
    if (count == sizeof...(P)) return launch(kernel, objects, std::index_sequence_for<P...>{});
    return PyErr_Format(PyExc_TypeError, "a kernel takes %zu arguments, not %zd", sizeof...(P), count);
}

template <auto kernel> PyObject* entry(PyObject*, PyObject* const* objects, Py_ssize_t count) {
    return launch(kernel, objects, count);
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

#define TB_TYPED(name, type, suffix) {#name suffix, (PyCFunction)(void (*)())entry<name<type>>, METH_FASTCALL, nullptr},
#define TB_METHODS(name) TB_TYPED(name, float, "_float32") TB_TYPED(name, double, "_float64")
#define TB_PLAIN(name) {#name, name, METH_NOARGS, nullptr},

PyMethodDef methods[] = {
    TB_KERNELS(TB_METHODS) TB_PLAIN(best_target) TB_PLAIN(threads) TB_PLAIN(digest)
    {"use_threads", use_threads, METH_O, nullptr}, {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_tribox_cpu", nullptr, 0, methods};

}  // namespace

#define TB_JOIN(a, b) a##b
#define TB_INIT(name) TB_JOIN(PyInit_, name)
PyMODINIT_FUNC TB_INIT(TB_MODULE)() { return PyModuleDef_Init(&definition); }
