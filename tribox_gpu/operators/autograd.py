"""Operators in PyTorch's autograd. The gradient of a linear map is its adjoint, which is again such a map."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from ..backend import Array
from ..backend.tensors import from_tensor, serving_tensors, to_tensor

Product = Callable[[Array], Array]


@cache
def _linear_map() -> Any:
    def forward(x: Any, product: Product, transposed: Product) -> Any:
        with serving_tensors():
            return to_tensor(product(from_tensor(x)))

    def setup_context(context: Any, inputs: tuple[Any, Product, Product], output: Any) -> None:
        context.shape, context.products = inputs[0].shape, inputs[1:]

    def backward(context: Any, gradient: Any) -> tuple[Any, None, None]:
        return applied(gradient, *context.products[::-1]).reshape(context.shape), None, None

    def jvp(context: Any, tangent: Any, *rest: None) -> Any:
        return applied(tangent, *context.products)

    functions: list[Callable[..., Any]] = [forward, setup_context, backward, jvp]
    methods = {function.__name__: staticmethod(function) for function in functions}
    return type("LinearMap", (sys.modules["torch"].autograd.Function,), methods)


def applied(tensor: Any, product: Product, transposed: Product) -> Any:
    return _linear_map().apply(tensor, product, transposed)
