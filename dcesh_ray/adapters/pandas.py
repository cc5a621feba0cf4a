"""pandas: frames are data."""

from contextlib import suppress
from typing import Any

import pandas

from dcesh_ray.adapters.interface import Adapter

_MOST_CELLS = 2**13


def _fingerprint(frame: Any) -> object:
    """Of a large one, only its outline."""
    outline = frame.shape, tuple(map(str, frame.columns[:_MOST_CELLS])) if frame.ndim == 2 else ()
    if frame.size <= _MOST_CELLS:
        with suppress(TypeError, ValueError):  # a cell may hold a list
            return outline, pandas.util.hash_pandas_object(frame).to_numpy().tobytes()
    return outline


ADAPTER = Adapter(
    immutable_types=(pandas.Period, pandas.Interval, type(pandas.NA)),
    data_types=(pandas.DataFrame, pandas.Series, pandas.Index),
    fingerprints=dict.fromkeys((pandas.DataFrame, pandas.Series), _fingerprint),
)
