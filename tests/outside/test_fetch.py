"""Node's `fetch`, which sends some of a browser's headers, as the caller."""

import gzip
import json
import threading

import pytest

from harness import PATIENCE, Reply, need


@pytest.fixture
def node(server, serve, run):
    """Runs the body of an async function in which `api` is the route's URL. Gives its result and the upstream."""

    def evaluate(handler, script):
        upstream = server(handler)
        proxy = serve(f"""
            [routes.api]
            upstream = "{upstream.url}/v1"
            auth = {{ type = "header", name = "X-Key", value = "made-up-fetch-key" }}
        """)
        program = f"const api = '{proxy.url}/api'; console.log(JSON.stringify(await (async () => {{ {script} }})()))"
        return json.loads(run(need("node"), "--input-type=module", "-e", program).stdout), upstream

    return evaluate


def test_a_post_is_not_taken_for_a_web_pages(node):
    result, upstream = node(
        lambda request: Reply(201, gzip.compress(request.body), {"Content-Encoding": "gzip"}),
        """const reply = await fetch(api + '/a?b=ü', { method: 'POST', body: 'é' })
        return [reply.status, await reply.text()]""",
    )
    assert result == [201, "é"]
    [seen] = upstream.requests
    assert (seen.target, seen.headers["X-Key"]) == ("/v1/a?b=%C3%BC", "made-up-fetch-key")
    assert seen.headers["Sec-Fetch-Mode"] == "cors"


def test_a_streamed_upload_arrives_whole(node):
    script = """
        async function* parts() { for (let n = 0; n < 50; n++) yield Buffer.alloc(100_000, n) }
        return (await fetch(api, { method: 'PUT', body: parts(), duplex: 'half' })).status
    """
    status, upstream = node(None, script)
    assert status == 200
    assert upstream.requests[0].body == b"".join(bytes([number]) * 100_000 for number in range(50))


def test_each_event_arrives_before_the_next_is_made(node):
    acknowledged = threading.Semaphore(0)

    def events():
        for number in range(3):
            yield b"data: %d\n\n" % number
            if not acknowledged.acquire(timeout=PATIENCE):
                return

    def handler(request):
        if request.path == "/v1/events":
            return Reply(200, events(), {"Content-Type": "text/event-stream"})
        acknowledged.release()
        return Reply(200)

    script = """
        const events = []
        for await (const chunk of (await fetch(api + '/events')).body) {
            events.push(Buffer.from(chunk).toString())
            await fetch(api + '/ack')
        }
        return events
    """
    assert node(handler, script)[0] == ["data: 0\n\n", "data: 1\n\n", "data: 2\n\n"]


def test_a_redirect_that_fetch_follows_gets_the_key_again(node):
    def handler(request):
        moved = {"Location": f"http://{request.headers['Host']}/v1/new"}
        return Reply(307, headers=moved) if request.path == "/v1/old" else Reply(200, request.body)

    script = "const reply = await fetch(api + '/old', { method: 'POST', body: 'kept' }); return await reply.text()"
    text, upstream = node(handler, script)
    assert text == "kept"
    assert [request.headers["X-Key"] for request in upstream.requests] == ["made-up-fetch-key"] * 2


def test_a_reply_that_is_cut_short_rejects(node):
    def half():
        yield b"the first half"
        raise ConnectionAbortedError

    script = "return await fetch(api).then((reply) => reply.text()).catch((error) => error.name)"
    assert node(lambda request: Reply(200, half()), script)[0] == "TypeError"
