"""Runs the `tribox` command, as in `python -m tribox_gpu`."""

from .cli import main

raise SystemExit(main())
