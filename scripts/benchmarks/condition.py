"""The time and the memory of `petda condition`, on one rank."""

import json
import tempfile
import time
from pathlib import Path

from _common import CASE_1, header, peak_bytes, row

THREE_D = ["-twin", "-model", "random_walk", "-window_steps", 0, "-formulation", "forcing", "-b_length", 3]
PROBLEMS = {
    "case 1, the full report": CASE_1,
    "3D-Var on a line of 1,000,000": [*THREE_D, "-model_size", 10**6, "-b_type", "soar", "-twin_obs_spacing", 2],
    "3D-Var on a grid of 1,000 × 1,000": [
        *THREE_D,
        "-grid",
        "1000x1000",
        "-b_type",
        "diffusion",
        "-twin_obs_spacing",
        4,
    ],
}

header("problem", "seconds", "peak MB", "κ of the Hessian", "relative residuals")
for name, options in PROBLEMS.items():
    with tempfile.TemporaryDirectory() as folder:
        started, path = time.perf_counter(), Path(folder, "summary.json")
        only = ["-condition_of", "hessian"] * (options is not CASE_1)
        peak = peak_bytes("condition", *options, *only, "-summary", path)
        seconds, entry = time.perf_counter() - started, json.loads(path.read_text())["hessian"]
    errors = f"{entry['lambda_min_error']:.0e}, {entry['lambda_max_error']:.0e}"
    row([name, f"{seconds:.0f}", f"{peak / 1e6:,.0f}", f"{entry['condition']:.6g}", errors])
