"""The command `tribox demo`."""

import argparse
import itertools
from pathlib import Path

import numpy as np

from ..io.figures import save_panels
from ..io.samples import mr_slice
from ..metrics import snr_db
from ..mri.super_resolution import super_resolve
from ..operators.resample import Blur, Downsample
from ..preflight import OutputFile, claim_outputs, save_result
from ..solvers.result import Result
from ..tomography import fbp, paper_geometry, reconstruct_ct, shepp_logan, simulate
from ..tomography.projectors import Projector
from .common import Commands, add_output, choose_device, log, report

Demo = tuple[np.ndarray, dict[str, np.ndarray], Result]  # the truth, the estimates with ours last, and our result


def register(commands: Commands) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser("demo", help="simulate a scan, reconstruct it and draw the result")
    parser.add_argument("kind", nargs="?", choices=["ct", "mr"], default="ct", help="default: ct")
    add_output(parser, "the figure (default: a new tribox_KIND.png in this folder)", Path())
    parser.set_defaults(run=run)


def _ct(device: str) -> Demo:
    truth = shepp_logan(256)
    geometry = paper_geometry()
    sinogram = simulate(Projector(geometry, 256, 1.0, "native"), truth)
    result = reconstruct_ct(sinogram, geometry, 256, 1.0, weight=0.5, device=device)
    log(f"engine: {result.engine}")
    return truth, {"FBP of 20 views": fbp(sinogram, geometry, 256, 1.0), "total variation": result.x}, result


def _mr(device: str) -> Demo:
    from scipy.ndimage import zoom

    truth = mr_slice()
    coarse = (Downsample(truth.shape, 2) @ Blur(truth.shape, 1.0))(truth)
    result = super_resolve(coarse, device=device)
    cubic = zoom(coarse, 2, order=3, mode="reflect", grid_mode=True)
    return truth, {"cubic interpolation": cubic, "low-rank total variation": result.x}, result


def run(arguments: argparse.Namespace) -> None:
    """Simulate a scan, reconstruct it, and write the figure."""
    path = arguments.output
    if path == Path():
        names = (Path(f"tribox_{arguments.kind}{f'_{n}' * (n > 1)}.png") for n in itertools.count(1))
        path = next(name for name in names if arguments.force or not name.exists())
    if path.suffix.lower() != ".png":
        raise ValueError(f"cannot write {path}: its name must end in .png")
    with claim_outputs([OutputFile(path, "the figure", arguments.force, is_locked=True)]):
        truth, estimates, result = (_ct if arguments.kind == "ct" else _mr)(choose_device(arguments.device))
        report(result)
        log(f"SNR: {snr_db(truth, result.x):.2f} dB")
        panels = {f"{name}, {snr_db(truth, image):.1f} dB": image for name, image in estimates.items()}
        save_result(path, lambda place: save_panels(place, {"truth": truth, **panels}, 0, float(truth.max())))
    log(f"wrote {path}")
