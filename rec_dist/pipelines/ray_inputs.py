"""The rows of a Ray Dataset as inputs."""

from collections.abc import Iterator
from typing import Any

from rec_dist.errors import InputError
from rec_dist.jobs.origins import RowOrigin

_ARRAY_COLUMNS = ("image", "data", "array", "item")


def dataset_rows(dataset: Any) -> Iterator[Any]:
    """Paths, or references to rows. Only names and paths come to the driver, a block at a time."""
    import ray

    describe: Any = ray.remote(num_cpus=0)(_describe_block)
    dataset = dataset.copy(dataset)
    dataset.context.execution_options.preserve_order = True  # Rows without names are known by number.
    number = 0
    for bundle in dataset.iter_internal_ref_bundles():
        for block in bundle.block_refs:
            column, names, paths = ray.get(describe.remote(block))
            for row, (name, path) in enumerate(zip(names, paths, strict=True)):
                if column:
                    label = name or (path and "/" + path.lstrip("/")) or str(number)
                    yield RowOrigin(label, block, row, column)
                elif path:
                    yield path if name is None else (name, path)
                else:
                    raise InputError(
                        f"a Dataset needs a column named path or one of {', '.join(_ARRAY_COLUMNS)}"
                    )
                number += 1


def _describe_block(block: Any) -> tuple[str | None, list[str | None], list[str | None]]:
    from ray.data.block import BlockAccessor

    rows: Any = BlockAccessor.for_block(block)
    columns = rows.column_names() if rows.num_rows() else []

    def texts(column: str) -> list[str | None]:
        return (
            [str(value) for value in rows.to_numpy(column)] if column in columns else [None] * rows.num_rows()
        )

    column = next((name for name in _ARRAY_COLUMNS if name in columns), None)
    if column and isinstance(rows.to_numpy(column)[0], str):  # As from ``ray.data.from_items(paths)``.
        return None, texts("name"), texts(column)
    return column, texts("name"), texts("path")
