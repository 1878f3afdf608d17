"""Writing files so that a crash leaves either the old one or the whole new one."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL = ".partial-"
_MAX_NAME_PART = 100  # ASCII characters; with a prefix and a suffix that stays within any file system's 255 bytes


def short_name(name: str) -> str:
    """Return the end of a file's name in plain ASCII, to build other names from."""
    return re.sub(r"[^\w.-]", "_", name[-_MAX_NAME_PART:], flags=re.ASCII)


def printable(text: str) -> str:
    """Return text that can be encoded as UTF-8. The bytes of a file's name that are not UTF-8 become escapes."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix. It replaces `path` if the block succeeds."""
    temporary = path.with_name(f"{PARTIAL}{os.urandom(4).hex()}-{short_name(path.name)}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
