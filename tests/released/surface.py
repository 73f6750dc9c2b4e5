"""The public names, with their arguments in order, and what a later release may do to them."""

import argparse
import dataclasses
import inspect

import data_prep
import moment_estimator
import pseudolik
from pseudolik.cli.parser import build_parser

_BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_OURS = ("pseudolik", "moment_estimator", "data_prep")


def _is_ours(value):
    return getattr(value, "__module__", "").split(".")[0] in _OURS


def _arguments(value):
    """Each argument's name and kind, and whether it is required. None for what cannot be called."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, p.default is p.empty and not p.kind.name.startswith("VAR")] for p in parameters]


def _members(kind):
    names = {name for base in kind.__mro__ if _is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def _flags():
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"$ {command} {flag}"] = None
                found.update({f"$ {command} {flag} {choice}": None for choice in action.choices or ()})
    return found


def surface():
    named = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (pseudolik, moment_estimator, data_prep)
        for name in package.__all__
    }
    for module in ("errors", "plots"):
        members = vars(getattr(pseudolik, module)).items()
        homes = {f"pseudolik.{module}", f"data_prep.{module}"}
        own = {name: value for name, value in members if getattr(value, "__module__", "") in homes}
        named |= {f"pseudolik.{module}.{name}": value for name, value in own.items() if not name.startswith("_")}
    found = _flags()
    for name, value in named.items():
        found[name] = _arguments(value)
        if inspect.isclass(value):
            found |= {f"{name}.{member}": _arguments(getattr(value, member, None)) for member in _members(value)}
    return found


def breaks(released, current):
    """What a program written against `released` could trip over in `current`."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name, old in released.items():
        if old is None or name not in current:
            continue
        new = current[name] or []
        before, after = ([argument for argument, kind, _ in listed if kind in _BY_POSITION] for listed in (old, new))
        if after[: len(before)] != before:
            found.append(f"{name} took {before} by position, and now takes {after}")
        was_required = {argument: required for argument, _, required in old}
        is_required = {argument: required for argument, _, required in new}
        found += [f"{name} lost {argument}" for argument in was_required if argument not in is_required]
        found += [
            f"{name} now requires {a}" for a, required in is_required.items() if required > was_required.get(a, 0)
        ]
        if [argument for argument in is_required if argument in was_required] != list(was_required):
            found.append(f"{name} has its arguments in another order")
    return found
