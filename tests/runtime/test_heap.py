"""The allocator's settings are changed only where the user has made none."""

import os
from unittest.mock import Mock

import pytest

from spamm_tdscf.runtime import heap


@pytest.mark.parametrize(
    ("environment", "changed"),
    [
        ({}, True),
        ({"MALLOC_ARENA_MAX": "2", "GLIBC_TUNABLES": "glibc.malloc.check=0"}, True),
        ({"MALLOC_TRIM_THRESHOLD_": "0"}, False),
        ({"MALLOC_MMAP_THRESHOLD_": "65536"}, False),
        ({"MALLOC_MMAP_MAX_": "9"}, False),
        ({"GLIBC_TUNABLES": "glibc.malloc.check=0:glibc.malloc.mmap_threshold=65536"}, False),
    ],
)
def test_the_users_settings_stand(monkeypatch, environment, changed):
    libc = Mock()
    monkeypatch.setattr(heap.ctypes, "CDLL", lambda name: libc)
    monkeypatch.setattr(os, "environ", environment)
    with heap.recycling():
        pass
    assert libc.mallopt.called == changed
