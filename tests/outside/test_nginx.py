"""curl and h2load in front of the proxy, and nginx behind it over TLS."""

import gzip
import os
import re
import signal

import pytest

from harness import need, wait_for

TOKEN = "made-up-nginx-token"
SITE = f"""
    if ($http_authorization != "Bearer {TOKEN}") {{ return 401; }}
    client_max_body_size 8m;
    dav_methods PUT;
    gzip on;
    gzip_types text/plain;
    location /v1/protocol {{ return 200 $server_protocol; }}
    location /v1/trailer {{ add_trailer X-Checksum 7; return 200 "summed"; }}
"""
CALLERS = {
    "HTTP/1.0": ("--http1.0", False, "1"),
    "HTTP/1.1": ("--http1.1", False, "1.1"),
    "HTTP/2": ("--http2-prior-knowledge", False, "2"),
    "an offer of h2c": ("--http2", False, "1.1"),
    "HTTP/1.1 in TLS": ("--http1.1", True, "1.1"),
    "HTTP/2 in TLS": ("--http2", True, "2"),
}
UPSTREAMS = {"auto": "HTTP/2.0", "http1": "HTTP/1.1"}


@pytest.fixture
def site(nginx, serve, certificate, tmp_path):
    """nginx, and a proxy in front of it."""
    (tmp_path / "v1").mkdir()

    def start(protocol="auto", top="", directives="", route=""):
        upstream = nginx(SITE + directives)
        return upstream, serve(f"""
            {top}
            [routes.site]
            upstream = "{upstream.url}/v1"
            protocol = "{protocol}"
            tls.ca = "{certificate.ca}"
            auth = {{ type = "bearer", token = "{TOKEN}" }}
            {route}
        """)

    return start


@pytest.fixture
def curl(run, certificate):
    return lambda *arguments, **options: run(need("curl"), "-sS", "--cacert", certificate.ca, *arguments, **options)


@pytest.mark.parametrize("protocol", UPSTREAMS)
@pytest.mark.parametrize("caller", CALLERS)
def test_a_file_goes_up_and_comes_down_in_every_pairing(site, curl, certificate, tmp_path, caller, protocol):
    flag, tls, version = CALLERS[caller]
    _, proxy = site(protocol, certificate.served if tls else "")
    said = curl(flag, "-w", " %{http_version}", f"{proxy.url}/site/protocol").stdout
    assert said == f"{UPSTREAMS[protocol]} {version}"

    content = os.urandom(3 << 20)
    (tmp_path / "sent").write_bytes(content)
    curl(flag, "--fail", "-T", "sent", f"{proxy.url}/site/stored")
    assert (tmp_path / "v1/stored").read_bytes() == content
    assert curl(flag, "--fail", f"{proxy.url}/site/stored", text=False).stdout == content


@pytest.mark.parametrize("protocol", UPSTREAMS)
def test_ranges_conditions_compression_and_trailers_work(site, curl, run, tmp_path, protocol):
    _, proxy = site(protocol)
    text = "0123456789" * 1000
    (tmp_path / "v1/digits").write_text(text)
    url = f"{proxy.url}/site/digits"
    assert curl("-r", "5-12", "-w", " %{http_code}", url).stdout == "56789012 206"
    assert "Content-Length: 10000" in curl("--head", "--etag-save", "etag", url).stdout
    assert curl("--etag-compare", "etag", "-w", "%{http_code}", url).stdout == "304"
    assert gzip.decompress(curl("-H", "Accept-Encoding: gzip", url, text=False).stdout).decode() == text
    assert "x-checksum: 7" in run(need("nghttp"), "--verbose", f"{proxy.url}/site/trailer").stdout


def test_curl_follows_a_redirect_back_through_the_proxy(site, curl, tmp_path):
    _, proxy = site()
    (tmp_path / "v1/folder").mkdir()
    (tmp_path / "v1/folder/index.html").write_text("inside")
    said = curl("-L", "-w", " %{url_effective}", f"{proxy.url}/site/folder").stdout
    assert said == f"inside {proxy.url}/site/folder/"


@pytest.mark.parametrize("protocol", UPSTREAMS)
@pytest.mark.parametrize("flags", [["--http1.1"], ["--http1.1", "-H", "Expect:"], ["--http2-prior-knowledge"]], ids=str)
def test_an_upload_that_nginx_refuses_early_gets_that_refusal(site, curl, tmp_path, protocol, flags):
    _, proxy = site(protocol)
    (tmp_path / "large").write_bytes(bytes(32 << 20))
    reply = curl(*flags, "-T", "large", "-o", "page", "-w", "%{http_code}", f"{proxy.url}/site/large", check=False)
    assert reply.stdout == "413", reply.stderr


def test_curl_reaches_a_unix_socket(site, curl):
    site(top='listen = "unix:proxy.sock"')
    assert curl("--unix-socket", "proxy.sock", "http://localhost/site/protocol").stdout == "HTTP/2.0"


def test_nginx_sees_the_client_certificate(site, curl, authority):
    mine = authority.issue("billing.test")
    _, proxy = site(
        directives=f"""ssl_verify_client on; ssl_client_certificate {mine.ca};
            location /v1/who {{ return 200 $ssl_client_s_dn; }}""",
        route=f'tls.cert = "{mine.cert}"\ntls.key = "{mine.key}"',
    )
    assert curl(f"{proxy.url}/site/who").stdout == "CN=billing.test"


def successes(report):
    return int(re.search(r"status codes: (\d+) 2xx", report)[1])


@pytest.mark.parametrize("protocol", UPSTREAMS)
@pytest.mark.parametrize("flags", [["--h1", "-c", "32"], ["-c", "4", "-m", "64"]], ids=["HTTP/1.1", "HTTP/2"])
def test_each_post_arrives_once_while_nginx_keeps_retiring_connections(site, run, tmp_path, protocol, flags):
    upstream, proxy = site(protocol, directives="keepalive_requests 200;")
    (tmp_path / "payment").write_text("amount=5")
    report = run(need("h2load"), *flags, "-n", 4000, "-d", "payment", f"{proxy.url}/site/protocol").stdout
    assert successes(report) == 4000, report
    wait_for(lambda: len(upstream.requests) >= 4000, "nginx has logged every request")
    assert upstream.requests == [f"{UPSTREAMS[protocol]} POST /v1/protocol 200"] * 4000


def test_reloads_under_h2load_fail_no_request(site, spawn):
    _, proxy = site(top="log.access = false", route='headers.X-Round = "0"')
    config = proxy.config.read_text()
    load = spawn(need("h2load"), "-c", 8, "-m", 16, "-n", 20_000, f"{proxy.url}/site/protocol")
    rounds = iter(range(1, 10_000))

    def reload_until_the_load_ends():
        proxy.rewrite(config.replace('X-Round = "0"', f'X-Round = "{next(rounds)}"'))
        proxy.signal(signal.SIGHUP)
        return load.process.poll() is not None

    wait_for(reload_until_the_load_ends, "h2load has finished", timeout=240)
    assert successes(load.output) == 20_000, load.output
    assert len(proxy.logs("reloaded")) > 1
