"""Writes the golden files of version 1, with a checkout of commit 20f239d and no other:

    cd tests && PYTHONPATH=CHECKOUT python -m golden.writers [NAME ...]

A case that exists stands for what users have stored, and is never written again. To reach the corners of
a format with few bytes, many cases replace the encoder's *choices*. What they must decode to always comes
from the untouched decoder, in another process.
"""

import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from golden.observe import (
    FOLDER,
    observe_code,
    observe_file,
    observe_store,
    read_cases,
    unzip_store,
    zip_store,
)
from golden.writers import codes, media, paper, pyramid, stores, video


def _save(group, cases):
    lines = (f"{json.dumps(name)}: {json.dumps(case, separators=(',', ':'))}" for name, case in cases.items())
    (FOLDER / f"{group}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _file(name, write, elsewhere):
    data, arguments = write()
    (FOLDER / f"{name}.rec").write_bytes(data)
    return arguments, elsewhere(observe_file, name, **arguments).result()


def _store(name, write, elsewhere):
    with tempfile.TemporaryDirectory() as made, tempfile.TemporaryDirectory() as opened:
        zip_store(write(made), FOLDER / f"{name}.zip")
        return {}, elsewhere(observe_store, unzip_store(name, opened)).result()


def _code(name, write, elsewhere):
    arguments = write()
    return arguments, elsewhere(observe_code, **arguments).result()


def main(wanted):
    groups = {
        "files": (_file, pyramid.CASES | video.CASES | paper.CASES | media.CASES),
        "codes": (_code, codes.CASES),
        "stores": (_store, stores.CASES),
    }
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for group, (make, writers) in groups.items():
            cases = read_cases(group) if (FOLDER / f"{group}.json").exists() else {}
            for name, write in writers.items():
                if name not in cases and (not wanted or name in wanted):
                    print(name, flush=True)
                    cases[name] = dict(
                        zip(("arguments", "expected"), make(name, write, pool.submit), strict=True)
                    )
                    _save(group, cases)


if __name__ == "__main__":
    main(sys.argv[1:])
