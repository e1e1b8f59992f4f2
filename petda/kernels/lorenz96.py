"""Tile passes for one RK4 step of Lorenz 96. The parameters are (dt, forcing).

Each pass streams along the tile once, with all four stages in flight. A stage's stencil reaches one
position ahead, so each stage runs one position behind the last (two in the adjoint), and `a1` is
what `a0` was one position earlier.
"""

from typing import Any

from petda.kernels.simd import full, inline, offset
from petda.kernels.stepping import tile_pass
from petda.kernels.tiles import STRIDE, at, put

REACH = (8, 4)


@inline
def _stages(X: Any) -> Any:
    return offset(X, STRIDE), offset(X, 2 * STRIDE), offset(X, 3 * STRIDE)


@tile_pass
def prepare(p: Any, X: Any, unused: Any, out: Any, lo: int, hi: int, scale: float) -> None:
    """Store the states at which stages 2, 3 and 4 take the tendency."""
    h, half, F = p[0], p[0] / 2, full(p[1])
    X2, X3, X4 = _stages(X)
    a1 = a2 = a3 = b1 = b2 = b3 = c1 = c2 = c3 = full(0.0)
    for k in range(lo, hi):
        a0 = at(X, k)
        b0 = a1 + half * ((a0 - a3) * a2 + (F - a1))
        c0 = a2 + half * ((b0 - b3) * b2 + (F - b1))
        if k >= lo + 3:
            put(X2, k - 1, b0)
            put(X3, k - 2, c0)
            put(X4, k - 3, a3 + h * ((c0 - c3) * c2 + (F - c1)))
        a1, a2, a3, b1, b2, b3, c1, c2, c3 = a0, a1, a2, b0, b1, b2, c0, c1, c2


@inline
def _tendency(X: Any, k: int, F: Any) -> Any:
    return (at(X, k + 1) - at(X, k - 2)) * at(X, k - 1) + (F - at(X, k))


@tile_pass
def step(p: Any, X: Any, unused: Any, out: Any, lo: int, hi: int, scale: float) -> None:
    h, F = p[0], full(p[1])
    X2, X3, X4 = _stages(X)
    for k in range(lo, hi):
        total = _tendency(X, k, F) + 2.0 * (_tendency(X2, k, F) + _tendency(X3, k, F)) + _tendency(X4, k, F)
        put(out, k, scale * (at(X, k) + (h / 6) * total))


@inline
def _linear(X: Any, k: int, ahead: Any, here: Any, behind: Any, far: Any) -> Any:
    """The derivative of the tendency at position k."""
    return (ahead - far) * at(X, k - 1) + ((at(X, k + 1) - at(X, k - 2)) * behind - here)


@tile_pass
def tangent(p: Any, X: Any, V: Any, out: Any, lo: int, hi: int, scale: float) -> None:
    h, half, third = p[0], p[0] / 2, scale / 3
    X2, X3, X4 = _stages(X)
    a1, a2, a3 = at(V, lo - 6), at(V, lo - 7), at(V, lo - 8)
    a4 = b1 = b2 = b3 = c1 = c2 = c3 = d1 = d2 = d3 = full(0.0)
    for k in range(lo - 5, hi + 4):
        a0 = at(V, k)
        b0 = a1 + half * _linear(X, k - 1, a0, a1, a2, a3)
        c0 = a2 + half * _linear(X2, k - 2, b0, b1, b2, b3)
        d0 = a3 + h * _linear(X3, k - 3, c0, c1, c2, c3)
        if k >= lo + 4:
            # The stages' inputs already hold the first three slopes, so those need no running sum.
            slope = _linear(X4, k - 4, d0, d1, d2, d3)
            put(out, k - 4, third * ((b3 - a4) + (2.0 * c2 + d1) + half * slope))
        a1, a2, a3, a4 = a0, a1, a2, a3
        b1, b2, b3, c1, c2, c3, d1, d2, d3 = b0, b1, b2, c0, c1, c2, d0, d1, d2


@inline
def _transposed(X: Any, k: int, weight: Any, sums: Any) -> Any:
    """Spread position k's weight over k − 2 … k + 1. Gives the finished k − 2, and the open sums."""
    product = at(X, k - 1) * weight
    slope = at(X, k + 1) - at(X, k - 2)
    return sums[0] - product, (slope * weight + sums[1], sums[2] - weight, product)


@tile_pass
def adjoint(p: Any, X: Any, W: Any, out: Any, lo: int, hi: int, scale: float) -> None:
    h, half, sixth = p[0], p[0] / 2, p[0] / 6
    X2, X3, X4 = _stages(X)
    s1 = s2 = s3 = t1 = t2 = t3 = zero = full(0.0)
    open1 = open2 = open3 = open4 = (zero, zero, zero)
    for k in range(lo - 4, hi + 8):
        u4, open4 = _transposed(X4, k, at(W, k), open4)
        u3, open3 = _transposed(X3, k - 2, at(W, k - 2) + half * u4, open3)
        u2, open2 = _transposed(X2, k - 4, at(W, k - 4) + half * u3, open2)
        u1, open1 = _transposed(X, k - 6, at(W, k - 6) + h * u2, open1)
        if k >= lo + 8:
            put(out, k - 8, scale * (at(W, k - 8) + sixth * (t3 + u1)))
        s1, s2, s3, t1, t2, t3 = u4, t1 + 2.0 * u3, t2 + 2.0 * u2, s1, s2, s3
