"""The demo, which is the first thing that a new user runs."""

import json

import pytest

from harness import CHECKOUT
from harness.process import cargo

pytestmark = pytest.mark.timeout(2400)


@pytest.fixture(scope="module")
def demo():
    built = cargo("build", "--locked", "--example", "demo", "--message-format", "json", cwd=CHECKOUT)
    return next(filter(None, (json.loads(line).get("executable") for line in built.splitlines())))


def test_the_demo_passes_without_calling_the_users_outbound_proxy(demo, run, server):
    outbound = server()
    assert "renewed, and replayed" in run(demo, env={"HTTPS_PROXY": outbound.url}).stdout
    assert not outbound.requests


def test_a_demo_that_fails_says_so_and_exits_1(demo, run, tmp_path):
    done = run(demo, env={"TMPDIR": tmp_path / "absent"}, check=False)
    assert done.returncode == 1
    assert done.stderr.startswith("the demo failed: ")
