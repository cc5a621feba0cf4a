"""pandas: frames are data, and have fingerprints that show a change."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy
import pandas

from dcesh_ray.integrations import Integration
from dcesh_ray.integrations.numpy import fingerprint

_MOST_CELLS, _MOST_COLUMNS, _MOST_BLOCKS = 2**13, 100, 16
_KINDS = (pandas.DataFrame, pandas.Series)


def _fingerprint(frame: Any) -> object:
    outline = frame.shape, tuple(map(str, frame.columns[:_MOST_CELLS])) if frame.ndim == 2 else ()
    if frame.size <= max(_MOST_CELLS, len(frame) * _MOST_COLUMNS):
        with suppress(TypeError, ValueError):  # a cell may hold a list
            rows = frame.iloc[:: frame.size // _MOST_CELLS + 1]
            return outline, pandas.util.hash_pandas_object(rows).to_numpy().tobytes()
    return outline


def _glance(frame: Any) -> object:
    """Sample a frame's private arrays, as pandas has no public way that does not copy them."""
    blocks = getattr(getattr(frame, "_mgr", None), "blocks", ())[:_MOST_BLOCKS]
    arrays = [getattr(block, "values", None) for block in blocks]
    contents = [fingerprint(each) for each in arrays if type(each) is numpy.ndarray]
    return frame.shape, [*map(id, (*frame.axes, *arrays))], contents


INTEGRATION = Integration(
    immutable_types=(pandas.Period, pandas.Interval, type(pandas.NA)),
    data_types=(pandas.DataFrame, pandas.Series, pandas.Index),
    fingerprints=dict.fromkeys(_KINDS, _fingerprint),
    glances=dict.fromkeys(_KINDS, lambda frame: partial(_glance, frame)),
)
