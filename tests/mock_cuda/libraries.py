"""The C entry points of cuBLAS, cuSOLVER and cuFFT, and CuPy's bindings of Thrust, by NumPy.

build.py exports every function here whose name starts with cublas, cusolver or cufft. A parameter marked `int` is
32 bits wide in C.
"""

import ctypes
import inspect
import math
import sys
import traceback
from ctypes import c_int, c_size_t, c_void_p
from functools import cache, partial
from itertools import count
from types import SimpleNamespace

import numpy as np

from . import build
from .machine import native

TYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}  # cudaDataType
FFT_TYPES = {0x2A: "fF", 0x2C: "Ff", 0x29: "FF", 0x6A: "dD", 0x6C: "Dd", 0x69: "DD"}  # cufftType
_handles, _numbers = {}, count(1)


def _put(kind, address, value):
    kind.from_address(address).value = value


def _create(kind, address):
    device = c_int()
    native().cudaGetDevice(ctypes.byref(device))
    number = next(_numbers)
    _handles[number] = SimpleNamespace(device=device.value, stream=0)
    _put(kind, address, number)


def _begin(name, handle, waits=False):
    if error := native().mock_before_library(c_void_p(handle.stream), handle.device, waits):
        raise RuntimeError(f"{name} is illegal here: CUDA error {error}")


def _view(address, dtype, shape, strides=None, on_device=True):
    size = np.dtype(dtype).itemsize
    strides = strides or [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    span = size * (1 + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))) if all(shape) else 0
    if on_device and not native().mock_holds(c_void_p(address), c_size_t(span)):
        raise RuntimeError("an operand is not inside an allocation of the current device")
    return np.ndarray(shape, dtype, (ctypes.c_char * span).from_address(address), 0, [size * step for step in strides])


def _matrix(address, dtype, rows, columns, leading, op=0):
    if op:
        return (np.conj if op == 2 else np.asarray)(_matrix(address, dtype, columns, rows, leading).T)
    if leading < max(rows, 1):
        raise ValueError("the leading dimension is too small")
    return _view(address, dtype, (rows, columns), (1, leading))


# cuBLAS
def cublasCreate_v2(handle):
    _create(c_void_p, handle)


def cublasDestroy_v2(handle):
    pass


def cublasSetStream_v2(handle, stream):
    _handles[handle].stream = stream


def cublasSetMathMode(handle, mode):
    pass


def cublasGetMathMode(handle, mode):
    _put(c_int, mode, 0)


def cublasGemmStridedBatchedEx(
    handle,
    op_a: int,
    op_b: int,
    m: int,
    n: int,
    k: int,
    alpha,
    a,
    type_a: int,
    lda: int,
    step_a,
    b,
    type_b: int,
    ldb: int,
    step_b,
    beta,
    c,
    type_c: int,
    ldc: int,
    step_c,
    batch: int,
):
    _begin("cuBLAS gemm", _handles[handle])
    dtype = np.dtype(TYPES[type_c])
    alpha, beta = (_view(scalar, dtype, (), on_device=False) for scalar in (alpha, beta))
    for i in range(0, batch * dtype.itemsize, dtype.itemsize):
        out = _matrix(c + i * step_c, dtype, m, n, ldc)
        A, B = (
            _matrix(a + i * step_a, TYPES[type_a], m, k, lda, op_a),
            _matrix(b + i * step_b, TYPES[type_b], k, n, ldb, op_b),
        )
        if np.may_share_memory(out, A) or np.may_share_memory(out, B):
            raise ValueError("gemm's result overlaps an operand")
        out[...] = alpha * (A @ B) + (beta * out if beta else 0)


def cublasGemmEx(
    handle,
    op_a: int,
    op_b: int,
    m: int,
    n: int,
    k: int,
    alpha,
    a,
    type_a: int,
    lda: int,
    b,
    type_b: int,
    ldb: int,
    beta,
    c,
    type_c: int,
    ldc: int,
):
    cublasGemmStridedBatchedEx(
        handle, op_a, op_b, m, n, k, alpha, a, type_a, lda, 0, b, type_b, ldb, 0, beta, c, type_c, ldc, 0, 1
    )


# cuSOLVER
def cusolverDnCreate(handle):
    _create(c_void_p, handle)


def cusolverDnDestroy(handle):
    pass


def cusolverDnSetStream(handle, stream):
    _handles[handle].stream = stream


def cusolverDnCreateParams(params):
    _put(c_void_p, params, 1)


def cusolverDnDestroyParams(params):
    pass


def cusolverDnSgesvd_bufferSize(handle, m, n, size):
    _put(c_int, size, 64)


def cusolverDnDgesvd_bufferSize(handle, m, n, size):
    _put(c_int, size, 64)


def cusolverDnXsyevd_bufferSize(handle, params, job, uplo, n, type_a, a, lda, type_w, w, compute, on_device, on_host):
    _put(c_size_t, on_device, 256)
    _put(c_size_t, on_host, 0)


def cusolverDnXsyevd(
    handle,
    params,
    job: int,
    uplo: int,
    n,
    type_a: int,
    a,
    lda,
    type_w: int,
    w,
    compute,
    work,
    size,
    host_work,
    host_size,
    info,
):
    _begin("cuSOLVER syevd", _handles[handle], waits=True)
    A, values = _matrix(a, TYPES[type_a], n, n, lda), _view(w, TYPES[type_w], (n,))
    failed = not np.isfinite(A).all()
    _view(info, np.int32, ())[...] = failed
    values[...], A[...] = (np.nan, np.nan) if failed else np.linalg.eigh(A, "LU"[uplo])


def _gesvd(dtype, handle, job_u, job_v, m, n, a, lda, s, u, ldu, vt, ldvt, info):
    _begin("cuSOLVER gesvd", _handles[handle], waits=True)
    if m < n:
        raise ValueError("gesvd needs m >= n")
    A = _matrix(a, dtype, m, n, lda)
    failed = not np.isfinite(A).all()
    _view(info, np.int32, ())[...] = failed
    U, values, Vt = np.linalg.svd(np.nan_to_num(A), full_matrices=chr(job_u & 255) == "A")
    _view(s, dtype, (n,))[...] = np.nan if failed else values
    A[...] = np.nan  # gesvd destroys it
    for job, address, leading, factor in ((job_u, u, ldu, U), (job_v, vt, ldvt, Vt)):
        if chr(job & 255) != "N":
            _matrix(address, dtype, *factor.shape, leading)[...] = factor


def cusolverDnSgesvd(
    handle, job_u, job_v, m: int, n: int, a, lda: int, s, u, ldu: int, vt, ldvt: int, work, size, rwork, info
):
    _gesvd(np.float32, handle, job_u, job_v, m, n, a, lda, s, u, ldu, vt, ldvt, info)


def cusolverDnDgesvd(
    handle, job_u, job_v, m: int, n: int, a, lda: int, s, u, ldu: int, vt, ldvt: int, work, size, rwork, info
):
    _gesvd(np.float64, handle, job_u, job_v, m, n, a, lda, s, u, ldu, vt, ldvt, info)


# cuFFT, in one dimension
def cufftCreate(plan):
    _create(c_int, plan)


def cufftDestroy(plan):
    pass


def cufftGetVersion(version):
    _put(c_int, version, 11401)


def cufftSetAutoAllocation(plan, on):
    pass


def cufftSetWorkArea(plan, area):
    pass


def cufftSetStream(plan: int, stream):
    _handles[plan].stream = stream


def cufftExecR2C(plan: int, x, out):
    _transform(plan, x, out, np.fft.rfft)


def cufftExecD2Z(plan: int, x, out):
    _transform(plan, x, out, np.fft.rfft)


def cufftExecC2R(plan: int, x, out):
    _transform(plan, x, out, np.fft.irfft)


def cufftExecZ2D(plan: int, x, out):
    _transform(plan, x, out, np.fft.irfft)


def cufftExecC2C(plan: int, x, out, direction: int):
    _transform(plan, x, out, np.fft.fft if direction == -1 else np.fft.ifft)


def cufftExecZ2Z(plan: int, x, out, direction: int):
    cufftExecC2C(plan, x, out, direction)


def cufftMakePlan1d(plan: int, n: int, kind: int, batch: int, work):
    types = FFT_TYPES[kind]
    sides = [n // 2 + 1 if this.isupper() and other.islower() else n for this, other in (types, types[::-1])]
    vars(_handles[plan]).update(
        n=n, layouts=[(t, (batch, side), (side, 1)) for t, side in zip(types, sides, strict=True)]
    )
    _put(c_size_t, work, 256)


def cufftXtMakePlanMany(
    plan: int,
    rank: int,
    n,
    in_sides,
    in_step,
    in_apart,
    in_type: int,
    out_sides,
    out_step,
    out_apart,
    out_type: int,
    batch,
    work,
):
    if rank != 1:
        raise NotImplementedError("the mock transforms along one axis")
    types = "".join(np.dtype(TYPES[kind]).char for kind in (in_type, out_type))
    cufftMakePlan1d(
        plan, c_size_t.from_address(n).value, next(k for k, v in FFT_TYPES.items() if v == types), batch, work
    )
    steps, layouts = ((in_apart, in_step), (out_apart, out_step)), _handles[plan].layouts
    if in_sides:
        layouts[:] = [(kind, shape, strides) for (kind, shape, _), strides in zip(layouts, steps, strict=True)]


def cufftXtExec(plan: int, x, out, direction: int):
    kinds = "".join(np.dtype(layout[0]).kind for layout in _handles[plan].layouts)
    {"fc": cufftExecR2C, "cf": cufftExecC2R, "cc": partial(cufftExecC2C, direction=direction)}[kinds](plan, x, out)


def cufftXtSetJITCallback(plan: int, name, code, size, kind, data):
    """The callback is not run, but taken for CuPy's own, which multiplies by a number on the device."""
    _handles[plan].scale = c_void_p.from_address(data).value


def _transform(plan, source, target, function):
    plan = _handles[plan]
    _begin("cuFFT", plan)
    x, out = (_view(address, *layout) for address, layout in zip((source, target), plan.layouts, strict=True))
    result = function(x, plan.n, norm="forward" if function in (np.fft.irfft, np.fft.ifft) else "backward")
    if function is np.fft.irfft:
        x[...] = np.nan  # as cuFFT may
    out[...] = result * (_view(plan.scale, out.real.dtype, ()) if hasattr(plan, "scale") else 1)


# Thrust
def _sorting(dtype, data, shape, descending):
    import cupy

    if descending:
        raise NotImplementedError("the mock sorts only upwards")
    _begin(
        "Thrust sort", SimpleNamespace(stream=cupy.cuda.get_current_stream().ptr, device=cupy.cuda.Device().id), True
    )
    return _view(data, dtype, tuple(shape))


def thrust_sort(dtype, data, keys, shape, descending=False):
    _sorting(dtype, data, shape, descending).sort()


def thrust_argsort(dtype, order, data, keys, shape, descending=False):
    values = _sorting(dtype, data, shape, descending)
    _view(order, np.intp, tuple(shape))[...] = values.argsort(kind="stable")
    values.sort()


@cache
def _narrow(name):
    return [parameter.annotation is int for parameter in inspect.signature(globals()[name]).parameters.values()]


@ctypes.CFUNCTYPE(c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_long))
def _dispatch(name, words):
    name = name.decode()
    arguments = [c_int(words[k]).value if narrow else words[k] for k, narrow in enumerate(_narrow(name))]
    try:
        with np.errstate(all="ignore"):
            globals()[name](*arguments)
    except Exception:
        print(f"mock CUDA: {name} failed\n{traceback.format_exc()}", file=sys.stderr)
        return 3  # an error in all three libraries
    return 0


@cache
def install():
    """Symbols loaded globally come before those of NVIDIA's libraries, which are still found and loaded."""
    shim = ctypes.CDLL(str(build.libraries()), ctypes.RTLD_GLOBAL)
    c_void_p.in_dll(shim, "mock_dispatch").value = ctypes.cast(_dispatch, c_void_p).value
    return shim
