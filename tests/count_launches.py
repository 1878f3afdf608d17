"""Prints the table of launches and bytes in docs/gpu.md, counted on the simulated device."""

import functools

from simulated_gpu import SimulatedGpu

import tribox_gpu as tb
from tribox_gpu.tomography.phantom import paper_geometry


def count(solve):
    """What an iteration between two checks costs."""
    seen = []
    with SimulatedGpu().installed() as gpu:
        solve(device="cuda", tol=0, max_iter=10, callback=lambda state: seen.append(gpu.counts.copy()))
    return seen[8] - seen[7]


if __name__ == "__main__":
    image, geometry = tb.shepp_logan(256), paper_geometry()
    ct = functools.partial(tb.reconstruct_ct, tb.Projector(geometry, 256, 1, "native")(image), geometry, 256, 1, 0.5)
    solves = {
        "`denoise_tv`": functools.partial(tb.denoise_tv, image),
        "`super_resolve`": functools.partial(tb.super_resolve, image[::2, ::2]),
        "`reconstruct_ct`": ct,
        "`reconstruct_ct`, matrix": functools.partial(ct, engine="matrix"),
        "`reconstruct_ct`, PDFP": functools.partial(ct, method="pdfp"),
    }
    print("| Solve | Kernel launches | MB in their arguments | Library calls | Allocations | Transfers | Host waits |")
    print("|---" * 7 + "|")
    for name, solve in solves.items():
        cost = count(solve)
        rest = " | ".join(str(cost[key]) for key in ("array_operations", "allocations", "transfers", "waits"))
        print(f"| {name} | {cost['launches']} | {cost['bytes'] / 1e6:.1f} | {rest} |")
