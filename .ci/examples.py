"""Runs the examples of the README and docs: each page's `python` blocks as one script, then its `sh` blocks.

Blocks marked `console` are left out: they install something, start a server or run for a long time.
A `py` block needs PyTorch, and is run by the tests.
A page that uses $DATA needs the public data under TRIBOX_SHARED.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run_page(page: Path) -> None:
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    shared = os.environ.get("TRIBOX_SHARED")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.py").write_text("".join(code for kind, code in blocks if kind == "python"), "utf-8")
        subprocess.run([sys.executable, "page.py"], cwd=folder, check=True)
        for commands in (code for kind, code in blocks if kind == "sh"):
            if "$DATA" in commands and not shared:
                print(f"{page.name}: skipped a block that needs TRIBOX_SHARED")
                continue
            environment = os.environ | {"DATA": os.path.abspath(f"{shared}/data")}
            subprocess.run(["bash", "-ec", commands], cwd=folder, env=environment, check=True)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]):
        print(f"-- {page.name}", flush=True)
        run_page(page)
