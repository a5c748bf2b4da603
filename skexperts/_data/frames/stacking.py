"""Stacks frames whose columns differ in type, as those of a stream's batches do.

Each library would otherwise refuse them, or fall back on objects or texts.
"""

import contextlib
import sys
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import decoded, is_frame, is_pandas
from skexperts._typing import Table

_Column: TypeAlias = Any  # of the library at hand


def stacked(tables: list[Table]) -> Table:
    """Return the rows of tables of one container and width, as one table.

    A column's type may differ between them. Numbers get a type that holds them all, categories
    are united, and a column that holds only gaps has no say. A single table is not copied.
    """
    first = tables[0]
    if len(tables) == 1:
        return first
    if is_pandas(first):
        return _stacked_pandas(tables)
    if nw.dependencies.is_polars_dataframe(first):
        return _stacked_polars(tables)
    if nw.dependencies.is_pyarrow_table(first):
        return _stacked_arrow(tables)
    if is_frame(first):
        return nw.concat([nw.from_native(table, eager_only=True) for table in tables]).to_native()
    if sparse.issparse(first):
        return sparse.vstack(tables, format="csr")
    return np.vstack(tables).view(type(first))


def _stacked_pandas(frames: list[Table]) -> Table:
    """Stack pandas frames."""
    pandas = sys.modules["pandas"]
    whole = pandas.concat(frames)
    types_by_frame = [frame.dtypes.tolist() for frame in frames]
    for j, types in enumerate(zip(*types_by_frame, strict=True)):
        if all(dtype == types[0] for dtype in types):
            continue
        values = whole.iloc[:, j]
        categorical = [dtype for dtype in types if dtype.name == "category"]
        if categorical:
            whole.isetitem(j, values.astype(_united_categories(categorical, values)))
        elif values.dtype.name == "object":
            numeric = (f for f, dtype in zip(frames, types, strict=True) if dtype.kind in "fiub")
            if any(frame.iloc[:, j].notna().any() for frame in numeric):
                with contextlib.suppress(TypeError, ValueError):
                    whole.isetitem(j, pandas.to_numeric(values))
    return whole


def _united_categories(types: list[Any], values: _Column) -> Any:
    """Return a pandas type with the categories of all `types`, and any others among `values`."""
    pandas = sys.modules["pandas"]
    declared = [dtype.categories for dtype in dict.fromkeys(types)]
    labels = [label for categories in declared for label in categories.tolist()]
    labels = list(dict.fromkeys(labels + values.dropna().unique().tolist()))
    if all(categories.is_monotonic_increasing for categories in declared):
        with contextlib.suppress(TypeError):
            labels = sorted(labels)  # as they would be in one table
    return pandas.CategoricalDtype(labels, ordered=all(dtype.ordered for dtype in types))


def _stacked_polars(frames: list[Table]) -> Table:
    """Stack polars frames."""
    polars = sys.modules["polars"]
    schema = frames[0].schema
    if all(frame.schema == schema for frame in frames):
        return polars.concat(frames, rechunk=True)
    columns = [_polars_column([frame[name] for frame in frames]) for name in schema]
    return polars.DataFrame(columns)


def _polars_column(parts: list[_Column]) -> _Column:
    polars = sys.modules["polars"]
    types = [part.dtype for part in parts]
    categorical = [dtype for dtype in types if dtype in (polars.Categorical, polars.Enum)]
    if categorical:
        texts = polars.concat([part.cast(polars.String) for part in parts], rechunk=True)
        if not all(dtype == polars.Enum for dtype in types):
            return texts.cast(polars.Categorical)
        labels = dict.fromkeys(label for dtype in types for label in dtype.categories)
        return texts.cast(polars.Enum(list(labels)))
    filled = [part.dtype for part in parts if part.null_count() < len(part)] or types
    frames = [
        (part if part.dtype in filled else part.cast(filled[0], strict=False)).to_frame()
        for part in parts
    ]
    return polars.concat(frames, how="vertical_relaxed", rechunk=True).to_series()


def _stacked_arrow(tables: list[Table]) -> Table:
    """Stack Arrow tables."""
    arrow = sys.modules["pyarrow"]
    first = tables[0]
    if all(table.schema == first.schema for table in tables):
        return arrow.concat_tables(tables).combine_chunks()
    by_table = [table.columns for table in tables]
    columns = [_arrow_column(list(parts)) for parts in zip(*by_table, strict=True)]
    return arrow.table(columns, names=first.column_names)


def _arrow_column(parts: list[_Column]) -> _Column:
    arrow = sys.modules["pyarrow"]
    is_categorical = any(arrow.types.is_dictionary(part.type) for part in parts)
    parts = [decoded(part) for part in parts]
    filled = [part for part in parts if part.null_count < len(part)] or parts[:1]
    common = _common_arrow_type({part.type for part in filled})
    chunks = []
    for part in parts:
        if part.null_count == len(part):
            chunks.append(arrow.nulls(len(part), common))
        else:
            chunks += part.cast(common, safe=False).chunks  # a large integer may be rounded
    whole = arrow.concat_arrays(chunks)
    return whole.dictionary_encode() if is_categorical else whole


def _common_arrow_type(types: set[Any]) -> Any:
    """Return the Arrow type that holds the values of all `types`: at worst, text."""
    arrow = sys.modules["pyarrow"]
    if len(types) > 1:
        types = {arrow.int8() if dtype == arrow.bool_() else dtype for dtype in types}
    schemas = [arrow.schema([("values", dtype)]) for dtype in types]
    try:
        return arrow.unify_schemas(schemas, promote_options="permissive").field(0).type
    except arrow.ArrowTypeError:
        return arrow.string()
