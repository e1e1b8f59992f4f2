"""Peak memory and time per iteration as the problem grows, over 50 CG iterations on 2 ranks."""

import json
import tempfile
from pathlib import Path

from _common import CASE_1, FIRST_INNER, header, peak_bytes, row

header("n", "N", "ms per iteration", "ns per unknown", "peak of both ranks, MB", "in trajectories")
for n, N in (10_000, 149), (30_000, 149), (100_000, 149), (10_000, 449), (10_000, 1499):
    with tempfile.TemporaryDirectory() as folder:
        options = ["-model_size", n, "-window_steps", N, "-pc_type", "none", "-ksp_max_it", 50]
        files = ["-summary", Path(folder, "s.json"), "-output", Path(folder, "a.nc")]
        peak = peak_bytes("assimilate", *CASE_1, *FIRST_INNER, *options, *files, ranks=2)
        loop = json.loads(Path(folder, "s.json").read_text())["outer"][0]
    seconds, unknowns = loop["inner_seconds"] / loop["iterations"], n * (N + 1)
    times = f"{1e3 * seconds:.3g}", f"{1e9 * seconds / unknowns:.2g}"
    row([f"{n:,}", N, *times, f"{peak / 1e6:,.0f}", f"{peak / (8 * unknowns):.1f}"])
