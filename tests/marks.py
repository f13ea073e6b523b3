"""Marks for some of a test's parameters. pyproject.toml says what each means."""

import pytest


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


def long_but(names, *kept):
    """Only those that are kept run on two ranks in CI."""
    assert set(kept) <= set(names)
    return [name if name in kept else long(name) for name in names]
