"""A small multilayer perceptron, trained by Adam (Kingma and Ba, 2015).

It has no bias terms, so scaling its input scales its output alike (Mohan and others, arXiv:1906.05478).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...backend import Array

_HIDDEN_UNITS = (64, 64)
_BATCH_SIZE = 512  # samples
_MAX_STEPS = 2500  # twice as many gain about 0.1 dB
_MAX_EPOCHS = 10  # so that a small scan is not learnt by heart
_LEARNING_RATE = 0.01  # at the start; it falls linearly to zero
_MEAN_DECAY = 0.9  # Adam's beta 1
_SQUARE_DECAY = 0.99  # Adam's beta 2
_MIN_VARIANCE = 1e-3  # that whitening assumes in any direction, as a fraction of the mean variance


def predict(layers: Sequence[Array], inputs: Array) -> Array:
    """Map [sample, input] to [sample, output], on the device that holds them."""
    activations = inputs
    for layer in layers[:-1]:
        activations = activations @ layer
        activations.clip(0, None, out=activations)
    return activations @ layers[-1]


def _gradients(layers: Sequence[np.ndarray], inputs: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
    """Return the gradient of half the mean squared error for each layer, by backpropagation."""
    activations = [inputs]
    for layer in layers[:-1]:
        activations.append(np.maximum(activations[-1] @ layer, 0))
    error = (activations[-1] @ layers[-1] - targets) / len(inputs)
    gradients = []
    for depth in reversed(range(len(layers))):
        gradients.append(activations[depth].T @ error)
        if depth:
            error = (error @ layers[depth].T) * (activations[depth] > 0)
    return gradients[::-1]


def _partial_whitening(inputs: np.ndarray) -> np.ndarray:
    """Return a matrix that evens out the variances of the inputs halfway, which speeds up the training."""
    variances, directions = np.linalg.eigh((inputs.T @ inputs).astype(np.float64) / len(inputs))
    variances = variances.clip(0) + _MIN_VARIANCE * variances.mean()
    whitening = (directions / variances**0.25) @ directions.T
    return (whitening / math.sqrt(np.sqrt(variances).mean())).astype(np.float32)


def train(inputs: np.ndarray, targets: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the layers that predict [sample, output] from [sample, input].

    Both are float32, and neither is all zero.
    """
    whitening = _partial_whitening(inputs)
    inputs = inputs @ whitening
    target_size = targets.std()
    targets = targets / target_size

    sizes = itertools.pairwise([inputs.shape[1], *_HIDDEN_UNITS, targets.shape[1]])
    layers = [rng.standard_normal(size, np.float32) / math.sqrt(size[0]) for size in sizes]
    layers[-1][...] = 0
    means = [np.zeros_like(layer) for layer in layers]
    squares = [np.zeros_like(layer) for layer in layers]
    steps = min(_MAX_STEPS, _MAX_EPOCHS * len(inputs) // _BATCH_SIZE)
    for step in range(1, steps + 1):
        batch = rng.integers(len(inputs), size=_BATCH_SIZE)
        gradients = _gradients(layers, inputs[batch], targets[batch])
        bias_correction = math.sqrt(1 - _SQUARE_DECAY**step) / (1 - _MEAN_DECAY**step)
        rate = _LEARNING_RATE * (1 - step / steps) * bias_correction
        for layer, gradient, mean, square in zip(layers, gradients, means, squares, strict=True):
            mean += (1 - _MEAN_DECAY) * (gradient - mean)
            square += (1 - _SQUARE_DECAY) * (gradient**2 - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-9)

    layers[0] = whitening @ layers[0]
    layers[-1] *= target_size
    return layers
