"""pandas: frames are data."""

import pandas

from dcesh_ray.adapters.interface import Adapter

ADAPTER = Adapter(
    immutable_types=(pandas.Period, pandas.Interval, type(pandas.NA)),
    data_types=(pandas.DataFrame, pandas.Series, pandas.Index),
)
