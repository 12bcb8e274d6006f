"""Every benchmark in turn. A peer that is not installed is left out."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = """
maps scale branches with_jaxcont cycle_branches orbits gradients first_calls first_diagrams planes
kinds page
"""

if __name__ == "__main__":
    failed = []
    for name in sys.argv[1:] or SCRIPTS.split():
        print(f"\n== {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        failed += [name] * bool(subprocess.run([sys.executable, script]).returncode)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
