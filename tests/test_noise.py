import numpy as np
import pytest

from tribox_gpu.noise import image_noise, noise_level


@pytest.mark.parametrize("estimate", [noise_level, image_noise])
def test_white_noise_is_measured_beside_edges_and_slopes(estimate, rng):
    image = 50 * (np.arange(300) > 100) + np.linspace(10, 40, 300) + rng.normal(0, 2, (200, 300))
    assert estimate(image) == pytest.approx(2, rel=0.04)


def test_nan_is_left_out_only_on_request(rng):
    values = rng.normal(0, 2, 20_000)
    values[::50] = np.nan
    assert np.isnan(noise_level(values))
    assert noise_level(values, ignore_nan=True) == pytest.approx(2, rel=0.04)
