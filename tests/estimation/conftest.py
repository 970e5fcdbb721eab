import runpy
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def references(shared, root):
    return runpy.run_path(str(root / "validation" / "reference_studies.py"))["REFERENCES"]
