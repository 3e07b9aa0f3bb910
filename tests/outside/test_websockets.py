"""The websockets package on both sides of the proxy."""

import asyncio
import os
import queue
import signal
import ssl
import threading

import pytest
from websockets.asyncio.client import connect as connect_async
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve as serve_websockets

from harness import PATIENCE, is_listening, route

TOKEN = "made-up-socket-token"


class Echo:
    """Greets, then echoes. `closes` gets the close code of each connection."""

    def __init__(self):
        self.closes = queue.Queue()
        self.server = serve_websockets(self.talk, "127.0.0.1", 0, process_request=self.admit, max_size=None)
        self.url = f"http://127.0.0.1:{self.server.socket.getsockname()[1]}"
        threading.Thread(target=self.server.serve_forever, daemon=True).start()

    def admit(self, connection, request):
        if request.headers.get("Authorization") != f"Bearer {TOKEN}":
            return connection.respond(401, "who are you?")
        return None

    def talk(self, connection):
        try:
            connection.send(f"hello from {connection.request.path}")
            while (message := connection.recv()) != "leave":
                connection.send(message)
            connection.close(4001, "as asked")
        except ConnectionClosed as closed:
            self.closes.put(closed.rcvd.code if closed.rcvd else None)


@pytest.fixture
def echo(cleanup):
    started = Echo()
    cleanup.callback(started.server.shutdown)
    return started


@pytest.fixture
def dial(cleanup):
    def dial(proxy):
        url = f"ws://{proxy.address()}/live/feed?since=1"
        connection = cleanup.enter_context(connect(url, max_size=None, open_timeout=PATIENCE))
        assert connection.recv(PATIENCE) == "hello from /v1/feed?since=1"
        return connection

    return dial


def live(upstream, token=TOKEN):
    return route("live", f"{upstream}/v1", type="bearer", token=token)


def assert_echoes(connection):
    for message in ("grüße", os.urandom(3 << 20)):
        connection.send(message)
        assert connection.recv(PATIENCE) == message


def test_messages_pings_and_compression_pass(echo, serve, dial):
    connection = dial(serve(live(echo.url)))
    assert "permessage-deflate" in connection.response.headers["Sec-WebSocket-Extensions"]
    assert_echoes(connection)
    assert connection.ping().wait(PATIENCE)


def test_close_codes_pass_both_ways(echo, serve, dial):
    proxy = serve(live(echo.url))
    dial(proxy).close(4000)
    assert echo.closes.get(timeout=PATIENCE) == 4000
    connection = dial(proxy)
    connection.send("leave")
    with pytest.raises(ConnectionClosed) as closed:
        connection.recv(PATIENCE)
    assert (closed.value.rcvd.code, closed.value.rcvd.reason) == (4001, "as asked")


def test_a_refused_handshake_is_the_upstreams_own_reply(echo, serve, dial):
    with pytest.raises(InvalidStatus) as refused:
        dial(serve(live(echo.url, token="some-other-token")))
    assert refused.value.response.status_code == 401


def test_tls_on_both_sides_with_an_upstream_that_prefers_http2(echo, nginx, serve, certificate):
    front = nginx(f"""
        location = /v1/plain {{ return 200 $server_protocol; }}
        location / {{
            proxy_pass {echo.url};
            proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection upgrade;
        }}
    """)
    proxy = serve(certificate.served + live(front.url) + f'tls.ca = "{certificate.ca}"')
    assert proxy.get("/live/plain", verify=certificate.ca).text == "HTTP/2.0"

    # The threaded client reads and writes one TLS session from two threads, and now and then loses its request.
    async def talk():
        trust = ssl.create_default_context(cafile=certificate.ca)
        async with connect_async(f"wss://{proxy.address()}/live/feed", ssl=trust, open_timeout=PATIENCE) as connection:
            await connection.send("over TLS")
            return [await connection.recv(), await connection.recv()]

    assert asyncio.run(talk()) == ["hello from /v1/feed", "over TLS"]
    assert proxy.get("/live/plain", verify=certificate.ca).text == "HTTP/2.0"


def test_a_socket_outlives_a_reload_that_removes_its_route(echo, serve, dial):
    proxy = serve(live(echo.url))
    connection = dial(proxy)
    proxy.rewrite(f'[routes.other]\nupstream = "{echo.url}"')
    proxy.wait_until(lambda: proxy.get("/live/").status_code == 404, "the route is gone")
    assert_echoes(connection)


def test_an_open_socket_is_served_while_draining_and_does_not_hold_up_the_exit(echo, serve, dial):
    proxy = serve('shutdown.timeout = "8s"\n' + live(echo.url))
    connection = dial(proxy)
    proxy.signal(signal.SIGTERM)
    proxy.wait_until(lambda: not is_listening(proxy.port), "the listener is closed")
    connection.send("still there?")
    assert connection.recv(PATIENCE) == "still there?"
    assert proxy.wait() == 0
