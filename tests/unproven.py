"""Marks a test that has not been seen to pass as it is set up here."""

import os

import pytest

on_request = pytest.mark.skipif(
    not os.environ.get("DCESH_TEST_UNPROVEN"),
    reason="not known to pass; DCESH_TEST_UNPROVEN=1 runs it",
)
