"""Telling the user's files and modules from those of Python and its libraries."""

import json
import os
import sys

from dcesh_ray._frames import is_installed, is_within


def test_a_folder_whose_name_only_starts_like_pythons_is_the_users():
    assert is_installed(json.__file__) and is_installed(os.path.join(sys.base_prefix, "lib"))
    assert not is_installed(os.path.join(sys.base_prefix, "library", "app.py"))


def test_a_module_is_within_a_package_only_up_to_a_dot():
    names = ["torch", "torch.nn", "torchvision", "scipy.stats.qmc", "scipy.statsy", "scipy", None]
    found = [name for name in names if is_within(name, ("torch", "scipy.stats"))]
    assert found == ["torch", "torch.nn", "scipy.stats.qmc"]
