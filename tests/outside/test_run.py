"""Unmodified programs under `credlane run`, and through its forward proxy."""

import json
import os
import signal
import sys
import threading

import pytest

from harness import Reply, Terminal, need

KEY = "the-real-key"
BEARER = '{ type = "bearer", token = { env = "API_KEY" } }'


def route(name, upstream, auth, certificate):
    return f'[routes.{name}]\nupstream = "{upstream}"\nauth = {auth}\ntls.ca = "{certificate.ca}"\n'


def by_name(server):
    return server.url.replace("127.0.0.1", "localhost")


@pytest.fixture
def under_run(cli, tmp_path):
    """`under_run(config, *command)` gives what the command printed."""

    def to_end(config, *command, env=None, **options):
        (tmp_path / "credlane.toml").write_text('forward.ca_dir = "ca"\n' + config)
        return cli("run", "--", *command, env={"API_KEY": KEY} | (env or {}), **options).stdout

    return to_end


STRICT_PYTHON = """
import ssl, sys, urllib.request
context = ssl.create_default_context()
context.verify_flags |= ssl.VERIFY_X509_STRICT
print(urllib.request.urlopen(sys.argv[1], context=context).read().decode())
"""
CLIENTS = {
    "curl": lambda: [need("curl"), "-fsS", "--http1.1"],
    "curl-http2": lambda: [need("curl"), "-fsS", "--http2"],
    "requests": lambda: [sys.executable, "-c", "import requests, sys; print(requests.get(sys.argv[1]).text)"],
    "strict-python": lambda: [sys.executable, "-c", STRICT_PYTHON],
    "node": lambda: [need("node"), "-e", "fetch(process.argv[1]).then((reply) => reply.text()).then(console.log)"],
}


@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_gets_the_credential_for_a_routed_host_and_none_for_a_passed_one(
    client, under_run, server, certificate
):
    routed, passed, plain = server(tls=certificate), server(tls=certificate), server()
    config = f'forward.pass = ["localhost:{passed.port}"]\n' + "".join(
        route(name, url, BEARER, certificate)
        for name, url in {"name": by_name(routed), "address": routed.url, "plain": plain.url}.items()
    )
    # The passed host's root stands for the system's.
    for url in (by_name(routed), routed.url, plain.url, by_name(passed)):
        printed = under_run(config, *CLIENTS[client](), f"{url}/x?a=1", env={"SSL_CERT_FILE": certificate.ca})
        assert printed.strip() == "ok"
    seen = [(request.target, request.headers["Authorization"]) for request in routed.requests + plain.requests]
    assert seen == [("/x?a=1", f"Bearer {KEY}")] * 3
    assert [request.headers["Authorization"] for request in passed.requests] == [None]


def test_curl_speaks_http_2_inside_a_tunnel_and_is_refused_an_unlisted_host(under_run, server, certificate):
    routed, other = server(tls=certificate), server(tls=certificate)
    curl = [route("api", routed.url, BEARER, certificate), need("curl"), "-s", "-o", "/dev/null", "-w"]
    assert under_run(*curl, "%{http_version} %{http_code}", routed.url) == "2 200"
    assert under_run(*curl, "%{http_connect}", other.url, check=False) == "403"
    assert not other.requests


def test_a_childs_own_server_on_loopback_stays_within_reach(under_run, server, certificate):
    config = route("api", by_name(server()), BEARER, certificate)
    assert under_run(config, need("curl"), "-fsS", server().url) == "ok"


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1"])
def test_certificates_pass_openssls_strict_checks(host, serve, server, certificate, run, tmp_path):
    port = server().port
    proxy = serve(
        'forward.ca_dir = "ca"\n' + route("api", f"https://{host}:{port}", BEARER, certificate), {"API_KEY": KEY}
    )
    strictly = ["-x509_strict", "-auth_level", "2", "-purpose", "sslserver", "-check_ss_sig", "-verify_return_error"]
    name = ["-verify_hostname" if host == "localhost" else "-verify_ip", host]
    client = [need("openssl"), "s_client", "-proxy", proxy.address(), "-connect", f"{host}:{port}", *strictly, *name]
    assert "Verification: OK" in run(*client, "-CAfile", tmp_path / "ca/ca.pem").stdout
    assert run(*client, "-CAfile", certificate.ca, check=False).returncode != 0


def test_git_clones_and_pushes_over_https(under_run, server, certificate, run, tmp_path):
    git = need("git")
    run(git, "init", "-q", "--bare", "-b", "main", "origin.git")

    def backend(request):
        if request.headers["Authorization"] != f"Bearer {KEY}":
            return Reply(401)
        cgi = {
            "GIT_PROJECT_ROOT": tmp_path,
            "GIT_HTTP_EXPORT_ALL": 1,
            "REMOTE_USER": "app",
            "REQUEST_METHOD": request.method,
            "PATH_INFO": request.path,
            "QUERY_STRING": request.target.partition("?")[2],
            "CONTENT_TYPE": request.headers.get("Content-Type", ""),
        }
        head, _, body = run(git, "http-backend", env=cgi, input=request.body, text=False).stdout.partition(b"\r\n\r\n")
        return Reply(200, body, [line.split(": ", 1) for line in head.decode().splitlines()])

    url = by_name(server(backend, tls=certificate))
    # Past one megabyte, git sends a push in chunks.
    content = os.urandom(3 << 20)
    (tmp_path / "content").write_bytes(content)
    script = f"""
        git clone -q {url}/origin.git first && cp content first && cd first && git add content
        git -c user.name=app -c user.email=app@example.com commit -qm content && git push -q origin HEAD:main
        cd .. && git clone -q {url}/origin.git second
    """
    under_run(route("git", url, BEARER, certificate), "sh", "-ec", script)
    assert (tmp_path / "second/content").read_bytes() == content


CONVERT = """
import convertapi, sys
convertapi.base_uri, convertapi.api_credentials = sys.argv[1], "dummy"
convertapi.convert("pdf", {"File": "letter.txt"}).file.save("letter.pdf")
"""


def test_the_convertapi_sdk_converts_a_file_with_a_dummy_token(under_run, server, certificate, tmp_path):
    def vendor(request):
        if request.headers["Authorization"] != f"Bearer {KEY}":
            return Reply(401, {"Code": 4011})
        return {
            "/upload": Reply(200, {"FileId": "uploaded", "FileName": "letter.txt", "FileExt": "txt"}),
            "/convert/txt/to/pdf": Reply(
                200, {"ConversionCost": 1, "Files": [{"FileName": "a.pdf", "Url": f"{url}/d"}]}
            ),
            "/d": Reply(200, b"%PDF made up"),
        }[request.path]

    api = server(vendor, tls=certificate)
    url = by_name(api)
    (tmp_path / "letter.txt").write_text("Dear reader")
    config = route("convert", url, '{ type = "convertapi", token = { env = "API_KEY" } }', certificate)
    under_run(config, sys.executable, "-c", CONVERT, f"{url}/")
    assert api.requests[0].body == b"Dear reader"
    assert (tmp_path / "letter.pdf").read_bytes() == b"%PDF made up"


CHAT = """
import openai, sys
client = openai.OpenAI(base_url=sys.argv[1], api_key="dummy") if sys.argv[1:] else openai.OpenAI()
for chunk in client.chat.completions.create(model="m", messages=[{"role": "user", "content": "hi"}], stream=True):
    print("got", chunk.choices[0].delta.content, flush=True)
"""


@pytest.mark.parametrize("way", ["base-url", "forward-proxy"])
def test_the_openai_sdk_gets_each_piece_of_a_stream_as_it_is_sent(way, binary, spawn, server, certificate, tmp_path):
    first_was_read = threading.Event()

    def events():
        for word in ("one", "two"):
            yield f"data: {json.dumps({'choices': [{'index': 0, 'delta': {'content': word}}]})}\n\n".encode()
            first_was_read.wait(120)
        yield b"data: [DONE]\n\n"

    api = server(lambda _: Reply(200, events(), {"Content-Type": "text/event-stream"}), tls=certificate)
    url, forward = f"{by_name(api)}/v1", way == "forward-proxy"
    config = route("openai", url, '{ type = "openai", api_key = { env = "OPENAI_API_KEY" } }', certificate)
    (tmp_path / "credlane.toml").write_text('forward.ca_dir = "ca"\n' * forward + config)
    child = spawn(binary, "run", "--", sys.executable, "-c", CHAT, *[url] * forward, env={"OPENAI_API_KEY": KEY})
    child.wait_until(lambda: "got one" in child.output, "the first piece is printed", timeout=120)
    first_was_read.set()
    assert (child.wait(), child.output) == (0, "got one\ngot two\n")
    assert [(seen.path, seen.headers["Authorization"]) for seen in api.requests] == [
        ("/v1/chat/completions", f"Bearer {KEY}")
    ]


OAUTH_CLIENT = """
import oauthlib.oauth2, requests, sys
client = oauthlib.oauth2.BackendApplicationClient("dummy")
reply = requests.post(sys.argv[1], client.prepare_request_body(), auth=("dummy", "dummy"))
client.parse_request_body_response(reply.text)
url, headers, _ = client.add_token(sys.argv[2])
print(requests.get(url, headers=headers).text)
"""


def test_a_client_that_fetches_its_own_token_runs_with_dummy_keys(under_run, oidc, server, certificate):
    provider = oidc(tls=certificate)
    api = server(provider.api, tls=certificate)
    auth = f'{{ type = "oauth2", issuer = "{provider.url}", client_id = "app", client_secret = {{ env = "API_KEY" }} }}'
    command = [sys.executable, "-c", OAUTH_CLIENT, f"{provider.url}/token", api.url]
    printed = under_run(route("api", api.url, auth, certificate), *command, env={"API_KEY": provider.client_secret})
    assert json.loads(printed)["active"]
    assert provider.token_calls == [{"grant": "client_credentials"}]


COUNTER = """
import os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
print("ready", os.isatty(0) and os.tcgetpgrp(0) == os.getpgrp())
print("typed", input())
signal.sigwait([signal.SIGINT])
print("again", signal.sigtimedwait([signal.SIGINT], 2) is not None)
print("sent", signal.sigwaitinfo([signal.SIGINT]).si_pid == os.getppid())
"""


def test_the_child_has_the_terminal_and_gets_ctrl_c_once(binary, tmp_path, cleanup):
    (tmp_path / "credlane.toml").write_text("[forward]\n")
    terminal = Terminal([binary, "run", "--", sys.executable, "-c", COUNTER], tmp_path)
    cleanup.callback(terminal.close)
    assert terminal.expect(r"ready (\w+)\s")[1] == "True"
    os.write(terminal.keyboard, b"hello\n")
    terminal.expect("typed hello")
    os.write(terminal.keyboard, b"\x03")
    assert terminal.expect(r"again (\w+)\s")[1] == "False"
    terminal.process.send_signal(signal.SIGINT)
    assert terminal.expect(r"sent (\w+)\s")[1] == "True"
    assert terminal.process.wait(60) == 0
