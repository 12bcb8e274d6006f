"""Forward derivatives of NumPy code, so that a defining system has its exact Jacobian untraced.

Only what those systems use is here. Anything else raises a TypeError, and never drops a derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Dual(NDArrayOperatorsMixin):
    """An array with its derivatives along some directions, which are the tangent's last axis."""

    __slots__ = ("tangent", "value")

    def __init__(self, value: Any, tangent: np.ndarray) -> None:
        shape = (*np.shape(value), tangent.shape[-1])
        self.value = value
        self.tangent = tangent if tangent.shape == shape else np.broadcast_to(tangent, shape)

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    dtype = property(lambda self: self.value.dtype)
    real = property(lambda self: Dual(self.value.real, self.tangent.real))
    imag = property(lambda self: Dual(self.value.imag, self.tangent.imag))
    mT = property(lambda self: Dual(self.value.mT, self.tangent.swapaxes(-2, -3)))  # noqa: N815

    # It is never changed in place.
    __iadd__, __imul__ = NDArrayOperatorsMixin.__add__, NDArrayOperatorsMixin.__mul__

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Dual":
        parts = index if isinstance(index, tuple) else (index,)
        return Dual(self.value[index], self.tangent[(*parts, slice(None))])

    def conj(self) -> "Dual":
        return Dual(self.value.conj(), self.tangent.conj())

    def reshape(self, *shape: int) -> "Dual":
        value = self.value.reshape(shape)
        return Dual(value, self.tangent.reshape(*value.shape, self.tangent.shape[-1]))

    def sum(self, axis: Any = None) -> "Dual":
        axes = range(self.ndim) if axis is None else np.atleast_1d(axis) % self.ndim
        return Dual(self.value.sum(axis), self.tangent.sum(tuple(axes)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        values = [*map(_value, inputs)]
        if method != "__call__" or options:
            return NotImplemented
        if ufunc in _STEPS:
            return ufunc(*values)
        if ufunc is np.matmul:
            return _product(*inputs)
        if ufunc not in _SLOPES or (ufunc in _REAL_ONLY and np.iscomplexobj(values[0])):
            return NotImplemented
        result = ufunc(*values)
        terms = [
            each.tangent if (s := rule(result, *values)) is None else _spread(s) * each.tangent
            for each, rule in zip(inputs, _SLOPES[ufunc])
            if type(each) is Dual
        ]
        return Dual(result, sum(terms[1:], terms[0]))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in _OF_VALUES:
            return function(*map(_value, arguments), **options)
        return (
            _FUNCTIONS[function](*arguments, **options)
            if function in _FUNCTIONS
            else NotImplemented
        )

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("A Dual cannot become a plain array, which would drop its derivatives.")


def _value(array: Any) -> Any:
    return array.value if type(array) is Dual else array


def _spread(array: Any) -> np.ndarray:
    return np.asarray(array)[..., None]


def _tangents(arrays: Sequence[Any]) -> list[np.ndarray]:
    count = next(each.tangent.shape[-1] for each in arrays if type(each) is Dual)
    return [x.tangent if type(x) is Dual else np.zeros((*np.shape(x), count)) for x in arrays]


def _product(left: Any, right: Any) -> Dual:
    if right.ndim == 1:
        return _product(left, right[:, None])[..., 0]
    if left.ndim == 1:
        return _product(left[None], right)[..., 0, :]
    value, tangent = _value(left) @ _value(right), 0
    if type(left) is Dual:
        tangent = _value(right).mT[..., None, :, :] @ left.tangent
    if type(right) is Dual:
        columns = right.tangent.reshape(*right.shape[:-1], -1)
        tangent = tangent + (_value(left) @ columns).reshape(*value.shape, -1)
    return Dual(value, tangent)  # type: ignore[arg-type]


def solved(solve: Callable[[Any, Any], np.ndarray], matrix: Any, right: Any) -> Dual:
    """x with matrix @ x = right, for columns on the right, by a solver of plain arrays."""
    x = solve(_value(matrix), _value(right))
    change = (right - matrix @ x).tangent
    columns = solve(_value(matrix), change.reshape(*x.shape[:-1], -1))
    return Dual(x, columns.reshape(change.shape))


def _joined(join: Callable[..., np.ndarray]) -> Callable[..., Dual]:
    def rule(arrays: Sequence[Any], axis: int = 0) -> Dual:
        return Dual(join([*map(_value, arrays)], axis), join(_tangents(arrays), axis - (axis < 0)))

    return rule


def _where(condition: np.ndarray, *cases: Any) -> Dual:
    value = np.where(condition, *map(_value, cases))
    return Dual(value, np.where(_spread(condition), *_tangents(cases)))


# The derivative by each argument, of the result and the arguments; None stands for 1.
_SLOPES: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda *_: None, lambda *_: None),
    np.subtract: (lambda *_: None, lambda *_: -1),
    np.negative: (lambda *_: -1,),
    np.multiply: (lambda y, a, b: b, lambda y, a, b: a),
    np.divide: (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    np.power: (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * np.log(a)),
    np.sqrt: (lambda y, a: 0.5 / y,),
    np.exp: (lambda y, a: y,),
    np.log: (lambda y, a: 1 / a,),
    np.absolute: (lambda y, a: np.where(a < 0, -1, 1),),
}
_REAL_ONLY = {np.absolute}
_STEPS = {np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal, np.sign}
_OF_VALUES = {np.iscomplexobj, np.ndim, np.shape, np.zeros_like}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.concatenate: _joined(np.concatenate),
    np.stack: _joined(np.stack),
    np.append: lambda *both: np.concatenate([x.reshape(-1) for x in both]),
    np.where: _where,
    np.broadcast_to: lambda x, shape: Dual(np.broadcast_to(x.value, shape), x.tangent),
}
