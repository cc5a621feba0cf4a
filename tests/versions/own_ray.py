"""A pytest plugin that calls `ray.init` before any test, as a user's program may."""

import os
import tempfile
from pathlib import Path


def pytest_sessionstart():
    # With this file in its home, Ray asks no cloud metadata address where it is.
    os.environ.update(HOME=tempfile.mkdtemp(), RAY_USAGE_STATS_ENABLED="0")
    Path.home().joinpath("ray_bootstrap_config.yaml").write_text("{}")
    import ray

    ray.init("local", include_dashboard=False)
