"""Do the golden files hold the format? Changes each constant that decoding uses, and lists the survivors.

    cd tests && python -m golden.mutate ../rec_dist/codec/pyramid/format/*.py [FILE.py:LINE ...] [--seconds S]

Each change is made in memory, in a process of its own, which decodes the cases that use the constant, the
quickest first, until one fails. Indices, shapes, axes and the tests that only refuse a damaged file are left
out. Constants in compiled extensions are out of its reach.
"""

import argparse
import ast
import os
import pickle
import signal
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from importlib import import_module
from importlib.machinery import SourceFileLoader
from importlib.util import find_spec
from pathlib import Path

_SLOW_TO_IMPORT = ("scipy.fft", "scipy.special", "jax", "flax.linen", "tensorstore", "constriction")
_HANGING_SECONDS = 10
"""Of CPU. No case takes a third of this."""
_SHAPING = ("reshape", "transpose", "swapaxes", "expand_dims")


def in_child(function, *arguments):
    """The result, or None if it raised, crashed or hung. This process starts no threads, so it may fork."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(function(*arguments), pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        answer = pipe.read()
    os.waitpid(child, 0)
    return pickle.loads(answer) if answer else None


def list_cases():
    from golden.observe import read_cases
    from golden.second_generation import read_expected

    first = [(group, name) for group in ("files", "codes", "stores") for name in read_cases(group)]
    return first + [("second", name) for name in read_expected("samples")]


def check(group, name):
    from golden import observe, second_generation

    if group == "second":
        observe.assert_same(second_generation.observe(name), second_generation.read_expected("samples")[name])
        return
    case = observe.read_cases(group)[name]
    with tempfile.TemporaryDirectory() as folder:
        if group == "files":
            found = observe.observe_file(name, **case["arguments"])
        elif group == "codes":
            found = observe.observe_code(**case["arguments"])
        else:
            found = observe.observe_store(observe.unzip_store(name, folder))
    observe.assert_same(found, case["expected"])


def trace(case):
    """The case's CPU time, and the lines of the package's functions that it runs."""
    lines, started = set(), time.process_time()

    def note(frame, event, _):
        if "rec_dist" not in frame.f_code.co_filename:
            return None
        if frame.f_code.co_flags & 1:  # Not the body of a module or a class.
            lines.add((frame.f_code.co_filename, frame.f_lineno))
        return note

    sys.settrace(note)
    check(*case)
    return time.process_time() - started, lines


def _statements(node, function=None):
    """Each statement, with its own expressions and the function that it is in."""
    for statement in ast.iter_child_nodes(node):
        if isinstance(statement, ast.stmt | ast.ExceptHandler | ast.match_case):
            types = getattr(statement, "returns", None), getattr(statement, "annotation", None)
            parts = ast.iter_child_nodes(statement)
            own = [part for part in parts if isinstance(part, ast.expr) and part not in types]
            yield statement, [*own, *getattr(getattr(statement, "args", None), "defaults", ())], function
            inner = statement if isinstance(statement, ast.FunctionDef) else None
            yield from _statements(statement, function or inner)


def _assigned(statement):
    targets = getattr(statement, "targets", [getattr(statement, "target", ast.Pass())])
    return {node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)}


def _names(expressions):
    nodes = (node for expression in expressions for node in ast.walk(expression))
    return {getattr(node, "id", getattr(node, "attr", None)) for node in nodes} - {None}


class Users:
    """Which cases run each statement, or use the constants that it defines."""

    def __init__(self, traces):
        self._lines, self._by_name, outer = defaultdict(set), defaultdict(set), []
        for case, (_, lines) in traces.items():
            for line in lines:
                self._lines[line].add(case)
        for path in {path for path, _ in self._lines if os.path.exists(path)}:
            for statement, own, function in _statements(ast.parse(Path(path).read_text())):
                if function:
                    cases = self.of(path, statement, own, function)
                    for name in _names(own):
                        self._by_name[name] |= cases
                elif _assigned(statement):
                    outer.append((_assigned(statement), _names(own)))
        for assigned, used in outer[::-1] * 3:  # Constants that are made of constants.
            for name in used:
                self._by_name[name] |= set().union(*(self._by_name[target] for target in assigned))

    def of(self, path, statement, own, function):
        if not function and not isinstance(statement, ast.FunctionDef):
            return set().union(*(self._by_name[name] for name in _assigned(statement)))
        if not own:
            return set()
        first = min(node.lineno for node in own)
        last = max(node.end_lineno for node in own) if function else statement.end_lineno
        return set().union(*(self._lines[path, line] for line in range(first, last + 1)))


def _changes(node, outer, step):
    """Each constant in an expression, with another value for it."""
    if isinstance(node, ast.keyword) and node.arg in ("axis", "maxsize"):
        return
    if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _SHAPING:
        yield from _changes(node.func, outer, step)
        return
    value = node.value if isinstance(node, ast.Constant) else None
    if type(value) in (int, float):
        yield node, value + step if isinstance(value, int) else value * (1 + step / 100) or 0.01
    elif type(value) is bytes:
        yield node, bytes([*value[:-1], (value or b"0")[-1] ^ 1])
    elif (
        outer
        and isinstance(node, ast.Tuple)
        and all(isinstance(getattr(e, "value", 0), str) for e in node.elts)
    ):
        yield from (
            (element, following.value) for element, following in zip(node.elts, node.elts[1:], strict=False)
        )
    elif outer and type(value) is str:
        yield node, value + "x"
    else:
        for child in ast.iter_child_nodes(node):
            if not (
                isinstance(node, ast.Subscript) and child is node.slice and not isinstance(child, ast.BinOp)
            ):
                yield from _changes(child, outer, step)


def mutate(path, tree, node, value, cases, seconds):
    """True if every case still passes."""
    node.value, usual = value, SourceFileLoader.get_code
    code = compile(tree, path, "exec")
    SourceFileLoader.get_code = lambda self, name: code if self.path == path else usual(self, name)
    for case in cases:
        if time.process_time() < seconds:
            signal.setitimer(signal.ITIMER_VIRTUAL, _HANGING_SECONDS)
            check(*case)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", nargs="+", metavar="FILE.py[:LINE,...]")
    parser.add_argument("--seconds", type=float, default=60, help="of CPU for each change")
    parser.add_argument("--down", action="store_true", help="lower the numbers, in place of raising them")
    options = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    warnings.simplefilter("ignore")
    for name in filter(lambda name: find_spec(name.partition(".")[0]), _SLOW_TO_IMPORT):
        import_module(name)
    traces = {case: in_child(trace, case) for case in in_child(list_cases)}
    assert all(traces.values()), "a case fails as it is"
    users = Users(traces)
    for file, _, lines in (place.partition(":") for place in options.places):
        path, source, tried, survived = os.path.abspath(file), Path(file).read_text(), 0, 0
        for statement, own, function in _statements(tree := ast.parse(source)):
            refuses = isinstance(statement, ast.If) and isinstance(statement.body[0], ast.Raise)
            cases = sorted(users.of(path, statement, own, function), key=lambda case: traces[case][0])
            if refuses or isinstance(statement, ast.Raise | ast.Assert) or not cases:
                continue
            for node, value in (
                c for part in own for c in _changes(part, not function, 1 - 2 * options.down)
            ):
                if not lines or str(node.lineno) in lines.split(","):
                    tried += 1
                    if in_child(mutate, path, tree, node, value, cases, options.seconds):
                        survived += 1
                        line = source.splitlines()[node.lineno - 1].strip()
                        print(f"  {node.lineno}:{node.col_offset}: {node.value!r} to {value!r} in  {line}")
        print(f"{file}: {tried} constants changed, and those {survived} survived", flush=True)


if __name__ == "__main__":
    main()
