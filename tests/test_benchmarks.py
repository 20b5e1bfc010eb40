"""Each benchmark runs at a tiny size, so that it keeps up with the code. Nothing is timed here."""

import math
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.__main__ import TOPICS
from benchmarks.harness import DATA

ROOT = Path(__file__).parents[1]
FIGURE = re.compile(r"^  \S.{63,}? +(-?\d[\d.e+-]*|-?nan|-?inf)(?= |$)", re.MULTILINE)
"""A line as `harness.show` prints it."""


def test_the_manual_names_every_benchmark_and_no_other():
    manual = " ".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    assert set(re.findall(r'ONLY="?(\w+)', manual)) == set(TOPICS)


@pytest.mark.system
@pytest.mark.parametrize("topic", TOPICS)
def test_it_runs_and_prints_figures(topic):
    command = [sys.executable, "-m", f"benchmarks.{topic}", "--quick"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.stdout.startswith("Skipped:") and not DATA.is_dir():
        pytest.skip(done.stdout.strip())
    assert done.returncode == 0, done.stderr or done.stdout
    figures = [float(text) for text in FIGURE.findall(done.stdout)]
    assert len(set(figures)) >= 2 and all(map(math.isfinite, figures)), done.stdout
