"""Products with a tall block of vectors. These are bound by memory, so each reads the block once."""

import numpy as np

from petda.kernels.simd import LANES, full, kernel, load, offset, prefetch, reads, row_at, store, writes

# Elements of the vectors that stay in the first-level cache while the block streams past.
_STRETCH = 1024
_AHEAD = 32 * LANES


@kernel(reads(2), reads(1), writes(1), reads(1), writes(1), writes(2))
def project_and_add(
    block: np.ndarray, r: np.ndarray, dots: np.ndarray, weights: np.ndarray, out: np.ndarray, work: np.ndarray
) -> None:
    """dots = block @ r and out += weights @ block. An empty `dots` or `weights` skips its part."""
    k, n = block.shape
    projects, adds, packed = len(dots) > 0, len(weights) > 0, n - n % LANES
    R, Y, sums = row_at(r[None], (0,)), row_at(out[None], (0,)), row_at(work, (0,))
    dots[:] = 0.0
    for start in range(0, packed, _STRETCH):
        for j in range(0, k, 4):
            # Past the block's end, its last row stands in with no weight.
            rows = j, min(j + 1, k - 1), min(j + 2, k - 1), min(j + 3, k - 1)
            A, B, C, D = (
                row_at(block, rows[:1]),
                row_at(block, rows[1:2]),
                row_at(block, rows[2:3]),
                row_at(block, rows[3:]),
            )
            wa = wb = wc = wd = 0.0
            if adds:
                wa, wb = weights[j], weights[rows[1]] * (j + 1 < k)
                wc, wd = weights[rows[2]] * (j + 2 < k), weights[rows[3]] * (j + 3 < k)
            sa = sb = sc = sd = full(0.0)
            stop = min(start + _STRETCH, packed)
            for i in range(start, stop, LANES):
                soon = i + _AHEAD if i + _AHEAD < stop else i + _AHEAD - (stop - start) + 4 * (block.strides[0] // 8)
                prefetch(offset(A, soon))
                prefetch(offset(B, soon))
                prefetch(offset(C, soon))
                prefetch(offset(D, soon))
                a, b, c, d = load(A, i), load(B, i), load(C, i), load(D, i)
                if projects:
                    x = load(R, i)
                    sa, sb, sc, sd = sa + a * x, sb + b * x, sc + c * x, sd + d * x
                if adds:
                    store(Y, i, (load(Y, i) + wa * a + wb * b) + (wc * c + wd * d))
            if projects:
                store(sums, 0, sa)
                store(sums, LANES, sb)
                store(sums, 2 * LANES, sc)
                store(sums, 3 * LANES, sd)
                for lane in range(LANES * min(4, k - j)):
                    dots[j + lane // LANES] += sums[lane]
    for j in range(k):
        for i in range(packed, n):
            if projects:
                dots[j] += block[j, i] * r[i]
            if adds:
                out[i] += weights[j] * block[j, i]
