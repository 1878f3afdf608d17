"""Wherever a NumPy array or number will do, so will CuPy's."""

import numpy as np
import pytest
from helpers import counts_stack, distance, small_scan

import tribox_gpu as tb
from tribox_gpu.backend.arrays import to_host

GEOMETRY, TRUTH, SINOGRAM = small_scan()
COUNTS, DEGREES, _ = counts_stack(2)
VOLUME = np.stack([TRUTH[4:12, 4:12]] * 3)
FEW = {"tol": 0, "max_iter": 3}


def read(a, scan=COUNTS, **flags):
    return tb.read_scan(scan, beam="parallel", angles=a(DEGREES), offset=a(0.5), **flags)[0].values


# `a` makes an array, and `a(2)[()]` is what indexing one gives.
CALLS = {
    "indices of views": lambda a: tb.select_views(SINOGRAM, GEOMETRY, a([1, 5, 2]))[0].values,
    "a mask of views": lambda a: tb.select_views(SINOGRAM, GEOMETRY, a(np.arange(8) % 2 == 0))[0].values,
    "a number of views": lambda a: tb.select_views(SINOGRAM, GEOMETRY, a(4)[()])[0].values,
    "a list of numbers": lambda a: tb.select_views(SINOGRAM, GEOMETRY, list(a([1, 5])))[0].values,
    "binning": lambda a: tb.bin_detector(SINOGRAM, GEOMETRY, a(2)[()])[0].values,
    "rings": lambda a: tb.suppress_rings(SINOGRAM, a(5)[()]).values,
    "fields": lambda a: tb.line_integrals(COUNTS, a(np.full((2, 16), 1e3)), a(0.5)[()], air_bins=a(1)[()]).values,
    "a list of frames": lambda a: tb.line_integrals(COUNTS, [a(np.full((2, 16), 1e3))] * 2).values,
    "geometry": lambda a: tb.Projector(tb.FanBeam(a([0.0, 1]), *a([24, 2, 48, 48, 1])), a([16, 16]), a(1.0))(TRUTH),
    "a changed geometry": lambda a: GEOMETRY.replace(angles=a([0.0, 1]), offset=a(2.0)).positions(),
    "gradient": lambda a: tb.Gradient(a([16, 16]), a([1.0, 2]))(TRUTH),
    "blur": lambda a: tb.Blur(tuple(a([16, 16])), a([1.0, 2]))(TRUTH),
    "downsampling": lambda a: tb.Downsample((16, 16), a([2, 4]))(TRUTH),
    "bounds": lambda a: tb.Box(a(0.1), a(TRUTH + 0.2)).prox(TRUTH.T, a(1.0)),
    "norms": lambda a: tb.L21(a(0.1), a(2)[()]).prox(tb.Nuclear(a(0.1), a(1)[()]).prox(TRUTH)),
    "a problem's shape": lambda a: tb.solve(tb.Problem(g=tb.Box(1), shape=a([2, 3])), tol=0, max_iter=a(2)[()]).x,
    "steps": lambda a: tb.denoise_tv(TRUTH, a(0.1), method=tb.DualForwardBackward(a(2)[()], a(1.0)), **FEW).x,
    "denoising": lambda a: tb.denoise_tv(VOLUME, a(0.1), spacing=a([1.0, 2]), channel_axis=a(0)[()], **FEW).x,
    "factors": lambda a: tb.super_resolve(TRUTH, a([2, 1]), a([1.0, 0]), shape=a([31, 16]), spacing=a([2, 1]), **FEW).x,
    "fusion": lambda a: (
        tb.fuse_scans([VOLUME], a([np.diag([3.0, 1, 1, 1])]), a([1.5, 1, 1]), 0, a(0.1), thickness=a([3.0]), **FEW).x
    ),
    "ct": lambda a: (
        tb.reconstruct_ct(
            SINOGRAM, GEOMETRY, a([16, 16]), a(1.0), a(0.2), upper=a(TRUTH + 1), support=a(TRUTH > 0), **FEW
        ).x
    ),
    "hardening": lambda a: (
        tb.reconstruct_ct(SINOGRAM, GEOMETRY, 16, 1.0, 0.2, lower=a(0.0), hardening=a(0.01), **FEW).x
    ),
    "fbp": lambda a: tb.fbp(SINOGRAM, GEOMETRY, a([16, 16]), a(1.0)),
    "flags": lambda a: read(a, flat=a(np.full((2, 16), 1e3)), views=a([0, 3, 9, 12]), rows=a(1)[()], repair=False),
    "a scan": lambda a: read(a, a(COUNTS), flat=a(1e3), repair=False),
    "phantom": lambda a: tb.shepp_logan(a(8)[()]),
    "measures": lambda a: tb.global_ssim(a(TRUTH), TRUTH.T, a(1.0)),
}


@pytest.mark.filterwarnings("ignore::tribox_gpu.TriboxWarning")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_cupy_arrays_are_taken_where_numpys_are(gpu, call):
    assert distance(to_host(call(gpu.cupy.asarray)), call(np.asarray)) < 1e-5
