"""Fixtures for all tests."""

import pytest

from experiments._data import data_file


@pytest.fixture(scope="session")
def public_data():
    """Return a function from the name of a public data file to its path, which skips without it."""

    def find(name):
        try:
            return data_file(name)
        except FileNotFoundError as error:
            pytest.skip(str(error))

    return find
