from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_collective_tests_pass_on_more_ranks(ranks, python):
    folder = Path(__file__).parent / "collective"
    done = python("-m", "pytest", "-q", "--color=no", "-p", "no:cacheprovider", folder, ranks=ranks, timeout=600)
    assert done.returncode == 0, done.stderr + done.stdout
    assert done.stdout.count(" passed") == ranks
