import numpy as np
import pytest
from helpers import disc_image, disc_sinogram, distance, small_scan

import tribox_gpu as tb
from tribox_gpu.solvers.pdhg.spdhg import Spdhg
from tribox_gpu.tomography import paper_geometry, simulate


def scan(fan, views, degrees, offset=0.0):
    angles = np.deg2rad(11 + np.arange(views) * degrees / views)
    return tb.FanBeam(angles, 96, 1.0, 70, 70, offset) if fan else tb.ParallelBeam(angles, 95, 0.5, offset)


def two_discs(geometry):
    return disc_sinogram(geometry, (3, -2), 12) + disc_sinogram(geometry, (7, 2), 3)


@pytest.mark.parametrize(("fan", "degrees"), [(False, 180), (False, 360), (True, 360), (True, 230)])
@pytest.mark.parametrize("views", [90, 180, 720])
def test_fbp_scale_does_not_depend_on_the_views(fan, degrees, views, place):
    geometry = scan(fan, views, degrees, 2.4)
    image = place.get(tb.fbp(place.put(0.5 * disc_sinogram(geometry, (5, -3), 10)), geometry, (40, 48), 0.8))
    assert np.abs(image[disc_image((40, 48), 0.8, (5, -3), 7) == 1] / 0.5 - 1).max() < 0.02
    assert distance(image, 0.5 * disc_image((40, 48), 0.8, (5, -3), 10)) < 0.1


@pytest.mark.parametrize("offset", [-6.3, 0, 2.75])
@pytest.mark.parametrize(
    ("fan", "views", "degrees"),
    [(True, 20, 360), (True, 120, 360), (True, 120, 220), (False, 15, 180), (False, 180, 180), (False, 101, 360)],
)
def test_offset_is_found_within_a_quarter_bin(fan, views, degrees, offset, rng):
    geometry = scan(fan, views, degrees, offset)
    sinogram = two_discs(geometry) + 0.05 * rng.standard_normal(geometry.sinogram_shape)
    assert tb.find_offset(sinogram, geometry.replace(offset=1)) == pytest.approx(offset, abs=0.25)


def test_offset_restores_the_image(place):
    geometry = scan(True, 40, 360, 3.4)
    sinogram, centred = place.put(two_discs(geometry).astype(np.float32)), geometry.replace(offset=0)
    truth = disc_image((24, 24), 1.5, (3, -2), 12) + disc_image((24, 24), 1.5, (7, 2), 3)
    found = centred.replace(offset=tb.find_offset(sinogram, centred))
    good, bad = (tb.reconstruct_ct(sinogram, g, 24, 1.5, 3, tol=0, max_iter=60).x for g in (found, centred))
    assert distance(place.get(good), truth) < 0.06 < distance(place.get(bad), truth) / 2


@pytest.mark.parametrize("fan", [True, False])
def test_offset_says_when_the_angles_cannot_tell(fan):
    for geometry in (scan(fan, 90, 90), scan(fan, 1, 1)):
        with pytest.raises(ValueError, match="angles cannot tell"):
            tb.find_offset(two_discs(geometry), geometry)


def test_counts_become_line_integrals(place, rng):
    truth = 0.05 * two_discs(scan(False, 20, 180))
    flat, dark = rng.uniform(900, 1100, 95), rng.uniform(5, 15, 95)
    data = tb.line_integrals(place.put(dark + (flat - dark) * np.exp(-truth)), np.stack([flat - 1, flat + 1]), dark)
    assert np.allclose(place.get(data.values), truth)
    assert data.weights is None
    counts = rng.uniform(500, 1500, (20, 1)) * np.exp(-truth)  # a source that drifts, and no flat field
    data = tb.line_integrals(place.put(counts), statistical=True)
    assert np.allclose(place.get(data.values), truth)
    assert np.allclose(place.get(data.weights), counts / counts.mean())


def test_bad_counts_are_masked_with_a_warning(place):
    geometry = scan(False, 20, 180)
    truth = 0.05 * two_discs(geometry)
    counts, bad = 1000 * np.exp(-truth), np.zeros(truth.shape, bool)
    counts[2, 40], counts[5, 41], counts[:, 55] = 0, -3, 777
    bad[2, 40] = bad[5, 41] = bad[:, 55] = True
    with pytest.warns(tb.TriboxWarning, match="22 of 1900 counts"):
        data = tb.line_integrals(place.put(counts), 1000)
    assert np.array_equal(place.get(data.weights), ~bad)
    assert distance(place.get(tb.fbp(data, geometry, 20)), tb.fbp(truth, geometry, 20)) < 0.05
    binned = tb.bin_detector(data, geometry, 2)[0]
    assert place.get(binned.values)[2, 20] == pytest.approx(truth[2, 41])


@pytest.mark.parametrize("factor", [2, 7])
def test_binning_and_views_keep_the_geometry_true(factor, place):
    geometry = scan(True, 12, 360, 2.5)
    data, binned = tb.bin_detector(place.put(np.tile(geometry.positions(), (12, 1))), geometry, factor)
    assert np.allclose(place.get(data.values), binned.positions())
    for views in (4, slice(None, None, 3), [0, 3, 6, 9]):
        data, fewer = tb.select_views(place.put(two_discs(geometry)), geometry, views)
        assert np.allclose(place.get(data.values), two_discs(fewer))
        assert np.array_equal(fewer.angles, geometry.angles[::3])


def test_stripes_are_suppressed(place):
    clean = two_discs(scan(False, 100, 360))
    striped = clean.copy()
    striped[:, [10, 45, 52]] += [2, -3, 2]
    assert distance(place.get(tb.suppress_rings(place.put(striped), 5).values), clean) < distance(striped, clean) / 3


def test_default_grid_is_the_field_of_view():
    geometry = scan(True, 4, 360)
    grids = [tb.Projector(geometry, **given) for given in ({}, {"shape": 24}, {"pixel_size": 4})]
    assert [(A.domain_shape, A.pixel_size) for A in grids] == [((96, 96), 0.5), ((24, 24), 2), ((12, 12), 4)]


@pytest.mark.parametrize("noise", [0.05, 0.3, 1.5])
def test_automatic_weight_is_near_the_best_and_cheap(noise, monkeypatch):
    truth, geometry = tb.shepp_logan(96), paper_geometry(96, 30)
    sinogram, spent = simulate(tb.Projector(geometry, 96, 1.0, "native"), truth, noise), []

    def run(weight):
        return tb.reconstruct_ct(sinogram, geometry, 96, 1.0, weight, engine="native")

    best = max(tb.snr_db(truth, run(weight).x) for weight in noise * 2.0 ** np.arange(-2, 4))
    monkeypatch.setattr(Spdhg, "before_step", lambda run, k, real=Spdhg.before_step: spent.append(real(run, k)))
    result = run("auto")
    assert tb.snr_db(truth, result.x) > best - 1
    assert len(spent) - result.iterations <= 2 * result.iterations
    assert np.array_equal(run(result.weight).x, result.x)


@pytest.mark.parametrize(("views", "degrees", "noise"), [(360, 180, 0.5), (100, 360, 0.03)])
def test_a_search_on_fewer_views_is_near_the_best_even_if_each_ray_has_a_twin(views, degrees, noise, rng):
    """The phantom is finer than the grid, and opposite rays share what that adds to the noise."""
    angles, fine = np.deg2rad(np.arange(views) * degrees / views), tb.shepp_logan(192)
    rays = tb.Projector(tb.ParallelBeam(angles, 212, 0.5), 192, 0.5)(fine)
    sinogram = tb.Downsample(rays.shape, (1, 2))(rays) + noise * rng.standard_normal((views, 106), np.float32)
    truth = tb.Downsample(fine.shape, 2)(fine)

    def quality(weight):
        return tb.snr_db(truth, tb.reconstruct_ct(sinogram, tb.ParallelBeam(angles, 106), 96, 1.0, weight).x)

    assert quality("auto") > max(map(quality, 0.06 * 2.0 ** np.arange(9))) - 1


def test_automatic_weight_on_each_device(place):
    geometry, _, sinogram = small_scan()
    weight = tb.reconstruct_ct(sinogram, geometry, 16, 1.0).weight
    assert tb.reconstruct_ct(place.put(sinogram), geometry, 16, 1.0).weight == pytest.approx(weight, rel=0.05)
