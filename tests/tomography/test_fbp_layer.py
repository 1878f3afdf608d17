import numpy as np
import pytest
from helpers import cone_scan, discs_lines, discs_scan, distance

import tribox_gpu as tb
from tribox_gpu.tomography import ReconstructionOptions, SlantedCone
from tribox_gpu.tomography.reconstruct_fbp import _FbpOperator

TURN = np.arange(18) * 20.0
CONE = cone_scan(TURN, side=12, source=40.0, offset=0.4, row_offset=1.0)
BEAMS = {
    "parallel": (tb.ParallelBeam(np.deg2rad(TURN / 2), 21, offset=0.3), (15, 18), 1.3),
    "short fan": (tb.FanBeam(np.deg2rad(0.6 * TURN), 21, 2.0, 30, 30), (31, 25), 0.6),
    "cone": (CONE, (9, 10, 11), 1.4),
    "fine cone": (CONE, (21, 10, 11), 0.4),
    "shifted": (tb.Trajectory.from_geometry(CONE).shifted(np.sin(TURN), np.cos(TURN)), (9, 10, 11), 1.0),
    "leaning": (SlantedCone(**vars(CONE), slant=10), (9, 10, 11), 1.0),
}
beam = pytest.fixture(params=BEAMS, name="beam")(lambda request: BEAMS[request.param])


def test_the_adjoint_is_exact(beam, place, rng):
    geometry, shape, pixel_size = beam
    layer = _FbpOperator(geometry, ReconstructionOptions(shape, pixel_size, "native", False, "hann"), linear=True)
    y, x = rng.standard_normal((2, *geometry.sinogram_shape)), rng.standard_normal((2, *shape))
    images = place.get(layer.forward(place.put(y)))
    assert np.vdot(images, x) == pytest.approx(np.vdot(y, place.get(layer.adjoint(place.put(x)))), rel=1e-9)


def test_a_batch_is_its_items(beam, rng):
    geometry, *grid = beam
    y = rng.standard_normal((2, 1, *geometry.sinogram_shape))
    assert np.array_equal(tb.fbp(y, geometry, *grid)[:, 0], [tb.fbp(item, geometry, *grid) for item in y[:, 0]])


def test_it_joins_autograd(beam, rng):
    torch = pytest.importorskip("torch")
    geometry, *grid = beam
    y = torch.tensor(rng.standard_normal((2, *geometry.sinogram_shape)), requires_grad=True)

    def layer(views):
        return tb.fbp(views, geometry, *grid)

    assert np.array_equal(layer(y).detach(), layer(y.detach().numpy()))
    assert torch.autograd.gradcheck(layer, y, fast_mode=True, check_forward_ad=True)
    (expected,) = torch.autograd.grad(layer(y).square().sum(), y)
    assert distance(torch.vmap(torch.func.grad(lambda views: layer(views).square().sum()))(y.detach()), expected) < 1e-9


def test_a_half_fan_keeps_its_weights_and_a_wide_sample_loses_its_padding():
    torch = pytest.importorskip("torch")
    geometry, _ = discs_scan(True, np.arange(90) * 4.0, offset=30)
    views = discs_lines(geometry)
    y, plain = torch.tensor(views, requires_grad=True), tb.fbp(views, geometry)
    image = tb.fbp(y, geometry)
    image.square().sum().backward()
    assert np.array_equal(image.detach(), plain)
    assert np.vdot(y.grad.numpy(), views) == pytest.approx(2 * np.vdot(plain, plain))
    narrow = geometry.replace(bins=40, offset=0)
    with pytest.warns(tb.TriboxWarning, match="has no adjoint"):
        image = tb.fbp(torch.tensor(discs_lines(narrow), requires_grad=True), narrow)
    assert np.array_equal(image.detach(), tb.fbp(discs_lines(narrow), narrow, repair=False))
