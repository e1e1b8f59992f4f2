"""The set-up of `-pc_type rsvd`, beside the same algorithm compiled by JAX."""

import argparse
import functools
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _common import CASE_1, header, in_turn, milliseconds, ratio, row, summary
from _peer import STEPS, Inner, fastest, filtered, timer

RANK, OVERSAMPLING = 60, 5


def cholesky_qr(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Several times faster than `jnp.linalg.qr` on so tall a block. Its vectors are rows."""
    R = jnp.linalg.cholesky(rows @ rows.T).T
    return jnp.linalg.inv(R).T @ rows, R


def peer_rsvd(inner: Inner, step: Callable[[jax.Array], jax.Array], of: str) -> Callable[[], Any]:
    def root(v: jax.Array) -> jax.Array:
        if of == "L":
            return v
        return jnp.concatenate([filtered(v[:1], inner.b_spectrum**0.5), filtered(v[1:], inner.q_spectrum**0.5)])

    @jax.jit
    def sketch(x: jax.Array, key: jax.Array) -> Any:
        def forward(carry: jax.Array, now: Any) -> Any:
            moved = jax.jvp(step, (now[0],), (carry + now[1],))[1]
            return moved, carry

        def backward(carry: jax.Array, now: Any) -> Any:
            moved = jax.vjp(step, now[0])[1](carry)[0]
            return moved + now[1], moved

        def product(v: jax.Array) -> jax.Array:
            return jax.lax.scan(forward, 0 * v[0], (x, root(v)))[1].ravel()

        def transposed(v: jax.Array) -> jax.Array:
            return root(jax.lax.scan(backward, 0 * x[0], (x, v.reshape(x.shape)), reverse=True)[1]).ravel()

        # Two passes for the first block and one for the second, which is what petda needs here.
        Z = jax.vmap(product)(jax.random.normal(key, (RANK + OVERSAMPLING, *x.shape)))
        Z = cholesky_qr(cholesky_qr(Z)[0])[0]
        Y, R = cholesky_qr(jax.vmap(transposed)(Z))
        P, sigma, Wt = jnp.linalg.svd(R)
        return Wt[:RANK] @ Z, sigma[:RANK], P.T[:RANK] @ Y

    return functools.partial(sketch, inner.x, jax.random.key(0))


def measure(n: int, of: str, rounds: int) -> None:
    problem = [*CASE_1, "-first_guess", "forecast", "-model_size", n, "-ksp_max_it", 1]
    options = [*problem, "-compare_pcs", "rsvd", "-pc_rsvd_of", of, "-pc_rsvd_rank", RANK]
    with tempfile.TemporaryDirectory() as folder:
        summary(*options, "-twin_output", folder, command="compare")
        inner = Inner.load(Path(folder))
    peer = fastest([peer_rsvd(inner, step, of) for step in STEPS])
    assert np.isfinite(peer()[1]).all()

    def ours(ranks: int) -> float:
        runs = summary(*options, ranks=ranks, command="compare")["entries"][0]["runs"]
        return statistics.median(run["setup_seconds"] for run in runs)

    times = in_turn({"jax": timer(peer), 2: lambda: ours(2), 1: lambda: ours(1)}, rounds)
    medians = (milliseconds(times[name]) for name in ("jax", 1, 2))
    row([of, *medians, ratio(times["jax"], times[2]), ratio(times[1], times[2])])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    header("sketch of", "JAX, ms", "1 rank, ms", "2 ranks, ms", "JAX ÷ 2 ranks", "1 rank ÷ 2 ranks")
    for sketched in "S", "L":
        measure(arguments.size, sketched, arguments.rounds)
