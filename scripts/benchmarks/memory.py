"""Peak memory and time per iteration as the problem grows, over 50 CG iterations on 2 ranks."""

import json
import tempfile
from pathlib import Path

from _common import CASE_1, FIRST_INNER, header, python, row

RUN = """
import resource, sys
from petda.cli.main import main
main(sys.argv[1:])
from mpi4py import MPI
peak = MPI.COMM_WORLD.reduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
if peak:
    print(peak * (1 if sys.platform == "darwin" else 1024))
"""

header("n", "N", "ms per iteration", "ns per unknown", "peak of both ranks, MB", "in trajectories")
for n, N in (10_000, 149), (30_000, 149), (100_000, 149), (10_000, 449), (10_000, 1499):
    with tempfile.TemporaryDirectory() as folder:
        options = ["-model_size", n, "-window_steps", N, "-pc_type", "none", "-ksp_max_it", 50]
        files = ["-summary", Path(folder, "s.json"), "-output", Path(folder, "a.nc")]
        peak = int(python("-c", RUN, "assimilate", *CASE_1, *FIRST_INNER, *options, *files, ranks=2).split()[-1])
        loop = json.loads(Path(folder, "s.json").read_text())["outer"][0]
    seconds, unknowns = loop["inner_seconds"] / loop["iterations"], n * (N + 1)
    times = f"{1e3 * seconds:.3g}", f"{1e9 * seconds / unknowns:.2g}"
    row([f"{n:,}", N, *times, f"{peak / 1e6:,.0f}", f"{peak / (8 * unknowns):.1f}"])
