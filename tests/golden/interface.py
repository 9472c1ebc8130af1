"""The public interface as data. Each release keeps its own, which is written once:

cd tests && python -m golden.interface > golden/generation2/interface.json
"""

import argparse
import dataclasses
import inspect
import json
import typing
from importlib import import_module

MODULES = ("rec_dist", "rec_dist.sampling", "rec_dist.actors", "rec_dist.plugins")
REQUIRED = "(required)"
_PROTOCOLS = ("array", "bool", "contains", "enter", "exit", "getitem", "iter", "len", "next")


def parameters(function):
    """``[name, kind, default]`` of each, in order."""
    return [
        [name, given.kind.name, REQUIRED if given.default is given.empty else repr(given.default)]
        for name, given in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def members(kind):
    """The methods with their parameters, and other attributes with None."""
    names = [name for name in dir(kind) if not name.startswith("_")]
    names += [name for name in map("__{}__".format, _PROTOCOLS) if hasattr(kind, name)]
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {name: inspect.getattr_static(kind, name) for name in names}
    return dict.fromkeys(field.name for field in fields) | {
        name: parameters(value) if inspect.isfunction(value) and not name.startswith("_") else None
        for name, value in found.items()
    }


def commands():
    """The parser of each command, and under "" the one above them."""
    from rec_dist.cli.main import build_parser

    parser = build_parser()
    (choice,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return {"": parser, **choice.choices}


def flags(parser):
    """By each spelling, or for positional arguments by their place."""
    found = {}
    for action in parser._actions:
        if not isinstance(action, argparse._SubParsersAction):
            for name in action.option_strings or [str(sum(map(str.isdigit, found)))]:
                found[name] = {
                    "values": action.nargs,
                    "required": action.required,
                    "default": repr(action.default),
                    "choices": action.choices and list(map(str, action.choices)),
                    "repeats": isinstance(action, argparse._AppendAction),
                }
    return found


def _passed_on():
    """For each function of the release that takes ``**options``, the keywords that those may be."""
    from rec_dist import compress_iter
    from rec_dist.jobs.recipe import OPTIONS, Recipe
    from rec_dist.sampling.options import Options

    def keywords(function, *left_out):
        optional = (
            entry for entry in parameters(function) if entry[2] != REQUIRED and entry[0] not in left_out
        )
        return [[name, "KEYWORD_ONLY", default] for name, _, default in optional]

    coding = [entry for entry in keywords(Recipe) if entry[0] in OPTIONS]
    sampling = keywords(Options, "method", "seed")
    return {
        "encode": coding,
        "compress_iter": coding,
        "compress": keywords(compress_iter) + coding,
        "decompress": keywords(import_module("rec_dist.pipelines.decompress").decompress_iter),
        **dict.fromkeys(("encode_sample", "encode_samples", "decode_sample", "decode_samples"), sampling),
    }


def _describe_release():
    passed_on, described = _passed_on(), {}

    def spelt_out(name, listed):
        if not listed or listed[-1][1] != "VAR_KEYWORD":
            return listed
        return listed[:-1] + passed_on[name]

    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, entry = getattr(module, name), {}
            if inspect.isclass(value) and module.__name__ != "rec_dist.plugins":  # Their methods are others'.
                # What a distribution has beyond its documented methods serves the samplers.
                inner = ("take", "point", "mass", "frame", "standardise", "restore")
                own = {
                    key: spelt_out(key, found) for key, found in members(value).items() if key not in inner
                }
                bases = [
                    base.__name__
                    for base in value.__mro__[1:-1]
                    if base.__name__.endswith(("Error", "Mapping"))
                ]
                entry = {"members": own, "bases": bases}
                if not issubclass(value, Exception | typing.Generic) and name not in ("Item", "Store"):
                    entry["parameters"] = parameters(value)
            elif callable(value):
                entry = {"parameters": spelt_out(name, parameters(value))}
            else:
                entry = {"holds": list(value)}
            described[f"{module.__name__}.{name}"] = entry
    return described | {
        f"rec-dist {name}".strip(): {"flags": flags(parser)} for name, parser in commands().items()
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in _describe_release().items())
    print("{\n" + ",\n".join(lines) + "\n}")
