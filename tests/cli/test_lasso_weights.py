"""`tribox lasso` chooses its weights from the data."""

import numpy as np
import pytest
from helpers import distance


def last_column(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=-1)


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_a_signal_of_any_scale_is_denoised(scale, tribox, rng):
    truth = scale * np.repeat([0, 3, 0, -2, 0], 50)
    signal = truth + 0.5 * scale * rng.standard_normal(truth.size)
    np.savetxt("in.csv", signal, header="y", comments="")
    assert "weights: --l1-weight" in tribox("lasso in.csv -o out.csv")
    assert distance(last_column("out.csv"), truth) < distance(signal, truth) / 2


@pytest.mark.parametrize(("scale", "flags"), [(1e-4, ""), (1e3, ""), (1, "--fusion-weight 0"), (1, "--l1-weight 0")])
def test_a_regression_of_any_scale_beats_least_squares(scale, flags, tribox, rng):
    matrix = scale * rng.standard_normal((36, 30))
    truth = np.repeat([0.0, 0, 1, 0, 0, 0], 5)
    response = matrix @ truth + 0.5 * scale * rng.standard_normal(36)
    header = ",".join(["y", *(f"x{k}" for k in range(30))])
    np.savetxt("in.csv", np.column_stack([response, matrix]), delimiter=",", header=header, comments="")
    assert flags in tribox("lasso in.csv -o out.csv --response y --no-intercept", flags)
    assert distance(last_column("out.csv"), truth) < 0.7 * distance(np.linalg.lstsq(matrix, response)[0], truth)
