"""pandas: frames are data, and share their columns with other frames until one is written to."""

from typing import Any

import pandas

from dcesh_ray.integrations import Integration


def _assign(frame: Any, other: Any) -> None:
    """Give a frame another's columns. To write into its own would change those that share them."""
    frame.attrs = {}
    frame.__setstate__(other.__getstate__())
    if (clear := getattr(frame, "_clear_item_cache", None)) is not None:  # Before pandas 3.
        clear()


def _assign_array(array: Any, other: Any) -> None:
    array[:] = other


def _assign_index(index: Any, other: Any) -> None:
    index.names = other.names


INTEGRATION = Integration(
    immutable_types=(pandas.Period, pandas.Interval, type(pandas.NA)),
    data_types=(pandas.DataFrame, pandas.Series, pandas.Index),
    wholes={
        pandas.DataFrame: _assign,
        pandas.Series: _assign,
        pandas.Index: _assign_index,
        pandas.api.extensions.ExtensionArray: _assign_array,
    },
)
