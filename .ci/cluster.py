"""Reconstructs a small stack on a Dask cluster on this machine."""

import tempfile

import numpy as np
from distributed import Client

import tribox_gpu as tb

if __name__ == "__main__":
    sinogram = tb.Projector(tb.ParallelBeam(np.deg2rad(np.arange(0, 180, 6)), 32))(0.05 * tb.shepp_logan(32))
    scan = np.stack([sinogram] * 5, axis=1)
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client, tempfile.TemporaryDirectory() as to:
        report = tb.reconstruct_stack(scan, to, scheduler=client, beam="parallel", angles="0:180:6", data="integrals")
    assert sorted(report.computed) == list(range(5)), report
