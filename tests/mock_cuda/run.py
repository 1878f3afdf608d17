"""python tests/mock_cuda/run.py [--devices N] [--megabytes M] COMMAND...

Runs a command, and every Python that it starts, with the mock under CuPy.
"""

import argparse
import os
import sys
from pathlib import Path

HOME = Path(__file__).resolve().parent

if __name__ == "__main__":
    sys.path[0] = str(HOME.parent)
    from mock_cuda import why_unusable

    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--megabytes", type=float, default=8192, help="of each GPU")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    flags = parser.parse_args()
    if why_unusable() or not flags.command:
        sys.exit(why_unusable() or "no command was given")
    paths = [str(HOME / "startup"), str(HOME.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    os.environ.update(PYTHONPATH=os.pathsep.join(paths), MOCK_CUDA=f"{flags.devices} {flags.megabytes}")
    os.execvp(flags.command[0], flags.command)
