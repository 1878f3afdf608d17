"""Programs written against a release keep working. Never edit a fixture here: add one for each release."""

import functools
import inspect
import json
from pathlib import Path

import pytest

import tribox_gpu as tb
from tribox_gpu.cli import build_parser
from tribox_gpu.pipeline.config import Settings, settings_from

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("fixtures/interface_*.json")}
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
release = pytest.fixture(params=RELEASES, name="release")(lambda request: RELEASES[request.param])


def test_released_calls_still_fit(release):
    for name, released in release["signatures"].items():
        target = functools.reduce(getattr, name.split("."), tb)
        if released is None:  # an exception class
            continue
        now = dict(inspect.signature(target).parameters)
        positional = [argument for argument, kind, _ in released if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(now)[: len(positional)] == positional, name
        for argument, kind, default in released:
            parameter = now.pop(argument)
            assert parameter.kind.name in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
            assert default in (None, repr(parameter.default)), (name, argument)
        assert not [p for p in now.values() if p.default is p.empty and p.kind not in VARIADIC], name


def test_released_flags_and_settings_are_still_taken(release):
    commands = build_parser()._subparsers._group_actions[0].choices
    for command, flags in release["flags"].items():
        actions = commands[command]._actions
        now = {flag: action for action in actions for flag in action.option_strings or [action.dest]}
        for flag, choices in flags.items():
            assert set(choices or ()) <= set(now[flag].choices or choices or ()), (command, flag)
        assert not [action for action in actions if action.required and action.dest not in (*flags, "output")], command
    assert vars(settings_from(dict.fromkeys(release["settings"]))) == vars(Settings())
