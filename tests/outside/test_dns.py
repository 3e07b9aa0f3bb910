"""Names are resolved from a hosts file of the test's own, through nss_wrapper. Every address is on loopback."""

import socket
from pathlib import Path

import pytest

from harness import Reply, missing, wait_for


@pytest.fixture
def resolve_to(tmp_path):
    def answer(*addresses):
        (tmp_path / "hosts.draft").write_text("".join(f"{address} localhost\n" for address in addresses))
        (tmp_path / "hosts.draft").replace(tmp_path / "hosts")

    return answer


@pytest.fixture
def serve_by_name(serve, tmp_path):
    library = next(Path("/usr/lib").glob("*/libnss_wrapper.so"), None) or missing("libnss-wrapper")
    env = {"LD_PRELOAD": library, "NSS_WRAPPER_HOSTS": tmp_path / "hosts"}
    return lambda port: serve(f'workers = 1\n[routes.api]\nupstream = "http://localhost:{port}"', env)


def test_the_next_address_is_tried_when_the_first_refuses(server, resolve_to, serve_by_name):
    upstream = server(host="127.0.0.3")
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.2", upstream.port))
        resolve_to("127.0.0.2", "127.0.0.3")
        assert serve_by_name(upstream.port).post("/api/pay", data="amount=5").status_code == 200
    assert len(upstream.requests) == 1


def test_a_changed_answer_is_followed_although_the_old_connection_is_kept_busy(server, resolve_to, serve_by_name):
    old = server(lambda _: Reply(200, "old"), host="127.0.0.2")
    server(lambda _: Reply(200, "new"), host="127.0.0.3", port=old.port)
    resolve_to("127.0.0.2")
    proxy = serve_by_name(old.port)
    assert proxy.get("/api/").text == "old"
    resolve_to("127.0.0.3")

    def has_moved():
        reply = proxy.get("/api/")
        assert reply.status_code == 200
        return reply.text == "new"

    wait_for(has_moved, "the connection retires, after a minute", timeout=120)
