"""The releases, and their files."""

import subprocess

import pytest

from tests.manual import ROOT

RELEASES = ["d8753d3", "c86e6f7"]


def git(*words):
    done = subprocess.run(["git", *words], cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"needs the repository's history: {done.stderr}")
    return done.stdout
