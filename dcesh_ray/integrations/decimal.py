"""`decimal`: code sets its precision by changing the current context in place."""

import decimal

from dcesh_ray.integrations import Integration

_SETTINGS = ("prec", "rounding", "Emin", "Emax", "capitals", "clamp", "traps")

INTEGRATION = Integration(context_values={decimal.Context: _SETTINGS})
