"""The tables of kinds, formats and codecs name things that exist, and the public keywords agree."""

import inspect
from importlib import import_module
from typing import get_args

import pytest

import rec_dist
from rec_dist.codec.contract import Codec, FittedCodec
from rec_dist.codec.registry import CODECS
from rec_dist.jobs.recipe import OPTIONS, Recipe
from rec_dist.kinds import KINDS, Kind
from rec_dist.media import formats


def test_the_kinds_keep_the_order_that_files_store():
    assert tuple(KINDS) == get_args(Kind)
    assert tuple(KINDS)[:5] == ("image", "video", "audio", "protein", "array")


@pytest.mark.parametrize("row", formats.FORMATS, ids=lambda row: row.name)
def test_a_format_has_its_reader_and_writer_and_its_own_suffixes(row):
    assert bool(row.advice) != bool(row.reader or row.dataset)
    assert not row.reader or len(inspect.signature(formats.load(row.reader)).parameters) == 2
    assert not row.dataset or {"open_dataset", "write_dataset"} <= set(dir(formats.dataset_module(row.name)))
    assert bool(row.writer) == bool(row.writes or row.default_for)
    assert not row.writer or len(inspect.signature(formats.load(row.writer)).parameters) == 6
    assert all(formats.BY_SUFFIX[f".{suffix}"] is row for suffix in row.suffixes.split())


@pytest.mark.parametrize("row", CODECS, ids=lambda row: row.module)
def test_a_codec_keeps_the_contract(row):
    module, contract = import_module(row.module), FittedCodec if row.fitted else Codec
    for name in (name for name in dir(contract) if not name.startswith("_")):
        promised = list(inspect.signature(getattr(contract, name)).parameters)[1:]
        assert list(inspect.signature(getattr(module, name)).parameters)[: len(promised)] == promised


@pytest.mark.parametrize("name", ["encode", "compress", "compress_iter", "decompress"])
def test_every_keyword_is_explained_and_has_the_recipes_default(name):
    function = getattr(rec_dist, name)
    parameters = inspect.signature(function).parameters
    text = function.__doc__ + rec_dist.encode.__doc__ + rec_dist.compress.__doc__
    assert [name for name in parameters if f" {name}: " not in text] == []
    if name != "decompress":
        assert all(parameters[option].default == getattr(Recipe(), option) for option in OPTIONS)
