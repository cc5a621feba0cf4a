"""The clock of our deadlines and timers. It keeps running in a test that freezes time.

Such a library replaces `time.monotonic` in every module that has it, but does not look inside a
`partial`.
"""

import time
from functools import partial

monotonic = partial(time.monotonic)
