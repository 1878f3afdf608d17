"""Prints the table of launches and bytes in docs/gpu.md, counted on the simulated device."""

import functools

from simulated_gpu import SimulatedGpu

import tribox_gpu as tb
from tribox_gpu.tomography.phantom import paper_geometry


def count(solve):
    """What the second iteration costs."""
    seen = []
    with SimulatedGpu().installed() as gpu:
        solve(device="cuda", tol=0, max_iter=3, callback=lambda state: seen.append(gpu.counts.copy()))
    return seen[1] - seen[0]


if __name__ == "__main__":
    image, geometry = tb.shepp_logan(256), paper_geometry()
    ct = functools.partial(tb.reconstruct_ct, tb.Projector(geometry, 256, 1, "native")(image), geometry, 256, 1, 0.5)
    solves = {
        "`denoise_tv`": functools.partial(tb.denoise_tv, image),
        "`reconstruct_ct`, matrix": functools.partial(ct, engine="matrix"),
        "`reconstruct_ct`, native": functools.partial(ct, engine="native"),
        "`reconstruct_ct`, native, PDFP": functools.partial(ct, engine="native", method="pdfp"),
    }
    print("| Solve | Kernel launches | MB in their arguments | Allocations | Transfers | Host waits |")
    for name, solve in solves.items():
        cost = count(solve)
        rest = " | ".join(str(cost[key]) for key in ("allocations", "transfers", "waits"))
        print(f"| {name} | {cost['launches']} | {cost['bytes'] / 1e6:.1f} | {rest} |")
