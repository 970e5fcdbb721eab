"""Compiling the next programs while the first one compiles."""

import threading

import pytest

from jaxnlme import _rehearsal

pytestmark = pytest.mark.quick


def test_the_steps_are_skipped_beside_a_quick_block(monkeypatch):
    monkeypatch.setattr(_rehearsal, "_PATIENCE", 600)
    taken = []
    with _rehearsal.meanwhile([lambda: taken.append(1)]):
        pass
    assert not taken


def test_each_step_is_taken_once_beside_a_slow_block(monkeypatch):
    monkeypatch.setattr(_rehearsal, "_PATIENCE", 0)
    taken, begun = [], threading.Event()
    with _rehearsal.meanwhile([begun.set, lambda: taken.append(1), lambda: taken.append(2)]):
        assert begun.wait(60)
    assert sorted(taken) == [1, 2]


def test_the_blocks_own_error_comes_first(monkeypatch):
    monkeypatch.setattr(_rehearsal, "_PATIENCE", 0)
    begun = threading.Event()
    with pytest.raises(KeyError), _rehearsal.meanwhile([lambda: (begun.set(), 1 / 0)]):
        begun.wait(60)
        raise KeyError
