"""The guards around `libtpu`. None of these tests loads it."""

import os
import shutil
import socket

import pytest

from tests.accelerators import offline


@pytest.fixture
def settings(monkeypatch):
    for name, value in offline.SETTINGS.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(socket, "if_nameindex", lambda: [(1, "lo")])
    offline.require_offline()


def test_the_compilers_refuse_to_load_beside_a_network(settings, monkeypatch):
    monkeypatch.setattr(socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    with pytest.raises(RuntimeError, match="without a network"):
        offline.require_offline()


def test_they_refuse_while_the_metadata_query_is_on(settings, monkeypatch):
    monkeypatch.delenv("TPU_SKIP_MDS_QUERY")
    with pytest.raises(RuntimeError, match="without a network"):
        offline.require_offline()


def test_the_launcher_cuts_the_network_or_stops(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: name)
    monkeypatch.setattr(os, "geteuid", lambda: 1000, raising=False)
    command = offline.command("python")
    assert command[:2] == ["unshare", "-rn"] and "TPU_SKIP_MDS_QUERY=1" in command
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(SystemExit, match="unshare"):
        offline.command("python")
