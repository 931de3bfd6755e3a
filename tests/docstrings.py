"""Finds the public names of a module, and checks and runs their docstrings."""

import dataclasses
import doctest
import importlib
import inspect
import re

import numpy as np

import navindex


def public_objects(module_name):
    """(name, object, its class or None) for the module's functions and classes, and their methods and properties."""
    module = importlib.import_module(module_name)
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            yield name, value, None
        ours = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("navindex")]
        for member in sorted({member for base in ours for member in vars(base) if not member.startswith("_")}):
            content = getattr(value, member, None)
            is_ours = getattr(getattr(content, "fget", content), "__module__", "").startswith("navindex")
            if is_ours and (inspect.isroutine(content) or isinstance(content, property)):
                yield f"{name}.{member}", content, value


def omissions(value):
    """The parameters or fields that the docstring does not list, and "Examples" if it has none."""
    text = inspect.cleandoc(value.__doc__ or "")
    listed = {
        name.strip("*")
        for names in re.findall(r"^([\w*, ]+?)(?: :.*)?\n {4}", text, re.M)
        for name in names.split(", ")
    }
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    elif isinstance(value, property) or (inspect.isclass(value) and issubclass(value, Exception)):
        names = []
    else:
        names = [name for name in inspect.signature(value).parameters if name != "self" and name[0] != "_"]
    return [name for name in names if name not in listed] + ([] if ">>> " in text else ["Examples"])


def run_examples(module_name, folder, monkeypatch):
    """Run each example in an empty folder, and a method's after that of its class. Returns the names that fail."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed = []
    for name, value, owner in public_objects(module_name):
        (folder / name).mkdir()
        monkeypatch.chdir(folder / name)
        text = "\n\n".join(inspect.cleandoc(part.__doc__) for part in (owner, value) if part is not None)
        test = doctest.DocTestParser().get_doctest(text, {"np": np, "navindex": navindex}, name, None, 0)
        if runner.run(test).failed or any(example.options.get(doctest.SKIP) for example in test.examples):
            failed.append(name)
    return failed
