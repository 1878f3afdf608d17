import ast
import re
from pathlib import Path

import tribox_gpu as tb
from tribox_gpu.cli import build_parser

ROOT = Path(__file__).parent.parent
LAYERS = ["backend", "operators", "functions", "solvers", "tomography", "models", "io", "scans", "cli"]


def test_every_public_name_and_flag_is_documented():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in tb.__all__ if getattr(tb, name) and not re.search(rf"`{name}\b", reference)] == []
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {action.option_strings[0] for command in commands for action in command._actions if action.option_strings}
    assert [flag for flag in flags - {"-h"} if not re.search(rf"{flag}\b", manual)] == []


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_layers_import_only_from_below():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "tribox_gpu" / layer).glob("*.py"):
            imports = [
                node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
            ]
            used = {node.module.split(".")[0] for node in imports if node.level == 2 and node.module}
            assert not used & set(LAYERS[rank:]), path
