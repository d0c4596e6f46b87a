"""Writing a file so that a crash or a full disk leaves the old one or the new one."""

import os
import time
import uuid
from pathlib import Path

_WAITS = 20


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        for waits_left in reversed(range(_WAITS)):
            try:
                draft.replace(target)
                break
            except PermissionError:  # on Windows, while another process reads the old file
                if not waits_left:
                    raise
                time.sleep(0.05)
    finally:
        draft.unlink(missing_ok=True)
