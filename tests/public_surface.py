"""The public surface as plain values: names, parameters, members and flags."""

import argparse
import dataclasses
import importlib
import inspect

PACKAGES = [
    "",
    ".cli",
    ".cultures",
    ".kernels",
    ".nuclei",
    ".proofreading",
    ".scenes",
    ".spines",
    ".tissue",
    ".tracing",
]


def parameters(function):
    """Each as [name, whether it may be given by position, whether it is required]."""
    return [
        [
            p.name,
            p.kind is p.POSITIONAL_OR_KEYWORD,
            p.default is p.empty and "VAR" not in p.kind.name,
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def python_surface():
    """The parameters of each callable by its dotted name, and None for anything else."""
    found = {}
    for package in (importlib.import_module(f"gpurecon{suffix}") for suffix in PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = parameters(value) if callable(value) and not is_error else None
            if inspect.isclass(value) and not is_error:
                fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
                for member in {*dir(value), *(field.name for field in fields)}:
                    part = getattr(value, member, None)
                    if not member.startswith("_"):
                        is_method = inspect.isfunction(part) or inspect.ismethod(part)
                        found[f"{path}.{member}"] = parameters(part) if is_method else None
    return dict(sorted(found.items()))


def command_surface(parser=None, command="gpurecon"):
    """How many values each flag and argument takes, its choices, and whether it is required."""
    parser, found = parser or importlib.import_module("gpurecon.cli")._parser(), {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= command_surface(child, f"{command} {name}")
        else:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = [
                    action.nargs,
                    list(action.choices or []),
                    action.required,
                ]
    return found
