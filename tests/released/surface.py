"""What a program can call: names with their parameters, commands with their flags, and keys.

At a release, `python tests/released/surface.py > tests/released/surface-VERSION.json` freezes it.
"""

import inspect
import json
from dataclasses import asdict, fields, is_dataclass
from importlib import import_module

from typer.main import get_command

PACKAGE = "flwr_vertical_gmm"
MODULES = ["data.fleet", "data.options", "apps", "cli.main"]


def parameters(function):
    """`name=` has a default, and `*name` is given by keyword only."""
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def described(thing):
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    return " ".join(parameters(thing)) if _is_ours(thing) and not is_error else None


def _is_ours(thing):
    defined = inspect.isclass(thing) or inspect.isroutine(thing)
    return defined and (getattr(thing, "__module__", None) or "").startswith(PACKAGE)


def names():
    package = import_module(PACKAGE)
    things = {f":{name}": getattr(package, name) for name in package.__all__}
    for path in MODULES:
        module = import_module(f"{PACKAGE}.{path}")
        things |= {
            f".{path}:{name}": thing
            for name, thing in vars(module).items()
            if name in ("app", "server", "client")
            or (name[0] != "_" and _is_ours(thing) and thing.__module__ == module.__name__)
        }
    for name, thing in list(things.items()):
        if inspect.isclass(thing):
            data = [each.name for each in fields(thing)] if is_dataclass(thing) else []
            own = [each for each in vars(thing) if each[0] != "_" and each not in data]
            members = {each: getattr(thing, each) for each in own}
            things |= {
                f"{name}.{each}": member
                for each, member in members.items()
                if _is_ours(member) or isinstance(member, property)
            }
    return {name: described(thing) for name, thing in things.items()}


def commands(command=None, path="vgmm"):
    command = command or get_command(import_module(f"{PACKAGE}.cli.main").app)
    flags = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
    found = {path: " ".join(flag for flag in flags if flag.startswith("-"))}
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{path} {name}")
    return found


def keys():
    groups = asdict(import_module(PACKAGE).Settings())
    return [f"{group}.{key}" for group in groups for key in groups[group]]


if __name__ == "__main__":
    print(json.dumps({"names": names(), "commands": commands(), "keys": keys()}, indent=1))
