"""Running Python in a process of its own."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]


def python(code, **environment):
    """What the code prints. It must succeed."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    settings = {"cwd": ROOT, "env": os.environ | environment, "timeout": 280}
    done = subprocess.run(command, capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stderr
    return done.stdout
