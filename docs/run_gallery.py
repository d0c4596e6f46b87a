"""Runs the gallery's quick examples at full effort, and keeps their pictures: `make gallery`."""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

GALLERY = Path(__file__).absolute().with_name("gallery")
PAGES = ("retuning", "motor", "two_by_two", "drift")


def run(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    names: dict[str, object] = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "yaml":
            Path(block.split()[1]).write_text(block, encoding="utf-8")
        elif language == "sh":
            command = block.replace("narxsearch ", f"{sys.executable} -m narxsearch ")
            subprocess.run(command, shell=True, check=True)
    for name in re.findall(r"\]\(\.\./images/(\w+\.png)\)", text):
        shutil.copy(name, GALLERY.with_name("images"))


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(GALLERY / f"{name}.md")
