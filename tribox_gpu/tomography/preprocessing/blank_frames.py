"""Detection of flat frames and projections that were taken with the beam off, or without the sample."""

import numpy as np

_BLANK_FLAT_LEVEL = 0.5  # of a typical flat frame: the beam never drifts by that much
_BEAM_OFF_LEVEL = 0.2  # of a typical view's brightest part
_BEAM_OFF_SEPARATION = 3  # the factor by which every other view must be brighter, since a sample dims views gradually
_BRIGHT_QUANTILE = 0.9  # of a view's pixels: it stands for the brightest part, and no zinger reaches it
_EMPTY_CONTRAST = 0.15  # of a typical view's contrast: what is left is noise
_NEIGHBOUR_CONTRAST = 0.6  # likewise. The views beside an empty one must still show the sample clearly
_MAX_EMPTY_FRACTION = 0.2  # of the views: more are no stray flat frames
_MIN_VIEWS = 16  # with fewer, a sample may leave the field of view from one view to the next


def blank_frames(flats: np.ndarray) -> np.ndarray:
    """Tell which flat frames were taken with the beam off. The dark field has been subtracted from them."""
    levels = np.median(np.nan_to_num(flats).reshape(len(flats), -1), axis=1)
    is_blank = levels < _BLANK_FLAT_LEVEL * np.quantile(levels, 0.75, method="higher")
    return is_blank & ~is_blank.all()


def views_without_beam(transmission: np.ndarray) -> np.ndarray:
    """Tell which views of ``transmission[view, pixel]`` were taken with the beam off.

    Even their brightest part is dim, and no other view is nearly as dim.
    """
    views, pixels = transmission.shape
    none = np.zeros(views, bool)
    bright_pixels = np.count_nonzero(transmission > _BEAM_OFF_LEVEL * transmission.max(), axis=1)
    if bright_pixels.min() > (1 - _BRIGHT_QUANTILE) * pixels + 2:  # a quick test, which needs no sorting
        return none
    levels = np.quantile(transmission, _BRIGHT_QUANTILE, axis=1)
    is_dim = levels < _BEAM_OFF_LEVEL * np.quantile(levels, 0.75)
    if not is_dim.any() or is_dim.all():
        return none
    if levels[~is_dim].min() < _BEAM_OFF_SEPARATION * levels[is_dim].max():
        return none
    return is_dim


def views_without_sample(transmission: np.ndarray, beam_off: np.ndarray) -> np.ndarray:
    """Tell which views show no sample, as a flat frame among the projections does.

    They have almost no contrast, while the views beside them have much. A sample leaves the field of view gradually.
    """
    contrasts = transmission.std(axis=1) / transmission.mean(axis=1).clip(1e-30)
    typical = np.median(contrasts[~beam_off])
    is_empty = (contrasts < _EMPTY_CONTRAST * typical) & ~beam_off
    is_near_empty = np.convolve(is_empty, [1, 1, 1], "same").astype(bool)[: is_empty.size]
    is_neighbour = is_near_empty & ~is_empty & ~beam_off
    is_sudden = is_empty.size >= _MIN_VIEWS and (contrasts[is_neighbour] > _NEIGHBOUR_CONTRAST * typical).all()
    return is_empty & is_sudden & (is_empty.mean() < _MAX_EMPTY_FRACTION)
