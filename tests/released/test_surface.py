"""A program written against the first release still runs: names, parameters and flags may only be added."""

import functools
import importlib
import json
from pathlib import Path

import pytest

from released_samples import describe, flags

SAMPLES = Path(__file__).with_name("version-1")
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
CATCH_ALL = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(then, now):
    """The parameters through which a call that fitted `then` would fail, or mean something else, with `now`."""
    if now is None:
        return ["it is no longer callable"]
    present = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    broken = []
    for place, (name, kind, default) in enumerate(then):
        if kind in CATCH_ALL:
            broken += [] if kind in [kind for _, kind, _ in now] else [name]
            continue
        new_place, new_kind, new_default = present.get(name, (None, None, None))
        is_placed = new_place == place or kind not in BY_POSITION
        if not (is_placed and new_kind in (kind, "POSITIONAL_OR_KEYWORD") and default in (None, new_default)):
            broken.append(name)
    known = {name for name, _, _ in then}
    return broken + [name for name, kind, default in now if name not in known and kind not in CATCH_ALL and not default]


def only_refused(then):
    """A method that took anything, in order to say that it was not offered, may be offered now."""
    return [kind for _, kind, _ in then[1:]] == list(CATCH_ALL)


def test_every_public_name_is_there_and_takes_what_it_took():
    broken = {}
    for path, then in json.loads((SAMPLES / "names.json").read_text()).items():
        module, name = path.split(":")
        value = functools.reduce(getattr, name.split("."), importlib.import_module(module))
        if then is not None and not only_refused(then) and (changed := breaks(then, describe(value))):
            broken[path] = changed
    assert not broken


@pytest.mark.parametrize(
    "changed", [lambda a, c=1: 0, lambda b=1, a=0: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_the_comparison_sees_a_renamed_moved_or_newly_required_parameter(changed):
    then = describe(lambda a, b=1: 0)
    assert breaks(then, describe(changed)) and not breaks(then, describe(lambda a, b=1, c=2, *, d=3: 0))


def test_every_flag_is_there_and_takes_what_it_took():
    present = flags()
    for command, arguments in json.loads((SAMPLES / "flags.json").read_text()).items():
        for flag, then in arguments.items():
            now = present[command][flag]
            assert now["values"] == then["values"] and now["required"] <= then["required"], (command, flag)
            assert now["choices"] is None or set(then["choices"]) <= set(now["choices"]), (command, flag)
        assert not [flag for flag, now in present[command].items() if now["required"] and flag not in arguments]
