"""Run every benchmark, or the named ones: python -m benchmarks [TOPIC ...] [--quick]"""

import subprocess
import sys
from pathlib import Path

# thrombin draws a page of the manual, and measures no speed.
TOPICS = sorted(
    file.stem
    for file in Path(__file__).parent.glob("[a-z]*.py")
    if file.stem != "thrombin" and '__name__ == "__main__"' in file.read_text(encoding="utf-8")
)

if __name__ == "__main__":
    named = [word for word in sys.argv[1:] if word in TOPICS]
    flags = [word for word in sys.argv[1:] if word not in TOPICS]
    codes = []
    for topic in named or TOPICS:
        print(f"\n=== {topic}", flush=True)
        codes.append(subprocess.run([sys.executable, "-m", f"benchmarks.{topic}", *flags]).returncode)
    sys.exit(any(codes))
