"""One unpreconditioned CG iteration of the state formulation, beside the same CG compiled by JAX."""

import argparse
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _common import CASE_1, FIRST_INNER, header, in_turn, milliseconds, ratio, row, summary
from _peer import STEPS, Inner, fastest, filtered, timer, wrap

PEER_ITERATIONS = 20


def peer_cg(inner: Inner, step: Callable[[jax.Array], jax.Array]) -> Callable[[], jax.Array]:
    """Gives the decrease of the cost. The linearisation is stored beforehand, and not timed."""
    t0, t1, t2 = np.fft.irfft(1 / inner.q_spectrum, inner.x.shape[1])[:3]

    @jax.jit
    def solve(tangent: Any, weights: jax.Array, g: jax.Array) -> jax.Array:
        adjoint = jax.linear_transpose(tangent, g[:-1])

        def hessian(v: jax.Array) -> jax.Array:
            r = wrap(v[1:] - tangent(v[:-1]), 2, 2)
            w = t0 * r[:, 2:-2] + t1 * (r[:, 1:-3] + r[:, 3:-1]) + t2 * (r[:, :-4] + r[:, 4:])
            first = filtered(v[:1], 1 / inner.b_spectrum)
            return jnp.concatenate([first, w]) - jnp.concatenate([adjoint(w)[0], 0 * first]) + weights * v

        def iterate(_: int, state: Any) -> Any:
            x, r, p, beta = state
            q = hessian(p)
            alpha = beta / jnp.vdot(p, q)
            r = r - alpha * q
            new = jnp.vdot(r, r)
            return x + alpha * p, r, r + new / beta * p, new

        x, r, _, _ = jax.lax.fori_loop(0, PEER_ITERATIONS, iterate, (0 * g, g, g, jnp.vdot(g, g)))
        return jnp.vdot(x, g + r) / 2

    return functools.partial(solve, jax.linearize(step, inner.x[:-1])[1], inner.weights, inner.rhs)


def measure(n: int, rounds: int) -> None:
    options = [*CASE_1, *FIRST_INNER, "-model_size", n, "-pc_type", "none", "-ksp_max_it", max(100, 10**6 // n)]
    with tempfile.TemporaryDirectory() as folder:
        costs = summary(*options, "-twin_output", folder)["outer"][0]["inner_costs"]
        inner = Inner.load(Path(folder))
    peer = fastest([peer_cg(inner, step) for step in STEPS])
    np.testing.assert_allclose(peer(), costs[0] - costs[PEER_ITERATIONS], rtol=1e-7)

    def ours(ranks: int) -> float:
        loop = summary(*options, ranks=ranks)["outer"][0]
        return loop["inner_seconds"] / loop["iterations"]

    times = in_turn({"jax": lambda: timer(peer)() / PEER_ITERATIONS, 2: lambda: ours(2), 1: lambda: ours(1)}, rounds)
    medians = (milliseconds(times[name]) for name in ("jax", 1, 2))
    row([f"{n:,}", *medians, ratio(times["jax"], times[2]), ratio(times[1], times[2])])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000, 10000])
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    header("n", "JAX, ms", "1 rank, ms", "2 ranks, ms", "JAX ÷ 2 ranks", "1 rank ÷ 2 ranks")
    for size in arguments.sizes:
        measure(size, arguments.rounds)
