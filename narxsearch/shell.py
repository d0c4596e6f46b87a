"""Commands for the user to copy."""

import os
import shlex
import subprocess


def as_command(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
