"""The admin port, judged by Prometheus's linter and by a real browser."""

import json
import re

import pytest
import requests
from websockets.sync.client import connect

from harness import CHECKOUT, Reply, need, wait_for

MARKUP = "<img/src=x/onerror=document.title=1337><b>bold</b>"


class Browser:
    """One tab of a headless Chromium, driven through the DevTools protocol."""

    def __init__(self, socket):
        self._socket = socket
        self.events = []
        for domain in ("Log", "Runtime", "Network"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        self._socket.send(json.dumps({"id": 1, "method": method, "params": params}))
        while "id" not in (message := json.loads(self._socket.recv(timeout=60))):
            self.events.append(message)
        return message["result"]

    def evaluate(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get("value")

    def text(self, selector):
        return self.evaluate(f"document.querySelector({selector!r})?.innerText") or ""

    def wait_for_text(self, selector, pattern):
        return wait_for(lambda: re.search(pattern, self.text(selector)), f"{selector} shows {pattern}")

    def prefer(self, scheme):
        self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])

    def seen(self, *methods):
        return [event["params"] for event in self.events if event["method"] in methods]


@pytest.fixture
def browser(spawn, tmp_path, cleanup):
    chromium = spawn(
        need("chromium"),
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--remote-debugging-port=0",
        f"--user-data-dir={tmp_path / 'profile'}",
        "about:blank",
    )
    address = chromium.wait_until(lambda: re.search(r"ws://([\d.:]+)/", chromium.output), "DevTools listens")[1]
    tab = requests.put(f"http://{address}/json/new", timeout=60).json()
    return Browser(cleanup.enter_context(connect(tab["webSocketDebuggerUrl"], max_size=None, max_queue=None)))


def token(lifetime):
    return Reply(200, {"access_token": "the-access-token", "token_type": "Bearer", "expires_in": lifetime})


def login(name, server):
    return f"""
        [routes.{name}]
        upstream = "{server.url}"
        auth = "{name}"
        [credentials.{name}]
        type = "oauth2"
        token_url = "{server.url}/token"
        client_id = "app"
        client_secret = "the-client-secret"
    """


def test_metrics_pass_promtool_and_are_the_ones_in_the_manual(serve, server, run):
    working, broken = server(lambda _: token(3600)), server(lambda _: Reply(500))
    proxy = serve(login("working", working) + login("broken", broken), admin=True)
    run(need("promtool"), "check", "metrics", input=proxy.admin("/metrics").text)
    assert [proxy.get(path).status_code for path in ("/working/", "/broken/", "/nowhere")] == [200, 503, 404]
    wait_for(lambda: len(proxy.admin("/status").json()["recent"]) == 3)

    metrics = proxy.admin("/metrics").text
    run(need("promtool"), "check", "metrics", input=metrics)
    served = set(re.findall(r"^# TYPE (\w+)", metrics, re.MULTILINE))
    manual = (CHECKOUT / "docs/monitoring.md").read_text()
    assert served == set(re.findall(r"^\| `(credlane_\w+)`", manual, re.MULTILINE))
    assert all(re.search(rf"^{name}", metrics, re.MULTILINE) for name in served)


def test_the_page_counts_down_and_puts_the_credential_in_trouble_first(serve, server, browser):
    steady, shaky = server(lambda _: token(3000)), server(lambda _: token(24))
    proxy = serve(login("steady", steady) + login("unsteady", shaky), admin=True)
    browser.call("Page.navigate", url=proxy.admin_url)
    browser.wait_for_text("#verdict", "Every credential is ready")
    browser.wait_for_text("#routes tbody", re.escape(f"{proxy.url}/steady"))

    def countdown():
        minutes, seconds = browser.wait_for_text("#credentials td:nth-child(4)", r"in (\d+)m (\d+)s").groups()
        return int(minutes) * 60 + int(seconds)

    first = countdown()
    wait_for(lambda: countdown() < first, "the countdown moves")

    shaky.handler = lambda _: Reply(500)
    browser.wait_for_text("#verdict.warn", r"unsteady cannot be renewed, and its token expires in \d+s")
    assert browser.text("#credentials tbody strong") == "unsteady"
    browser.wait_for_text("#verdict.bad", "unsteady has no valid token")

    assert not browser.seen("Runtime.exceptionThrown", "Log.entryAdded")
    fetched = {event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")}
    assert fetched - {"data:,"} == {f"{proxy.admin_url}/", f"{proxy.admin_url}/status"}

    proxy.stop()
    browser.wait_for_text("#verdict.bad", "does not answer")


def test_text_from_requests_and_files_stays_text(serve, server, browser, run):
    config = login("api", server(lambda _: token(3600)))
    proxy = serve(config, admin=True)
    path = "/&lt;b&gt;\"onclick='x'{}"
    run(need("curl"), "--silent", "--request-target", path, proxy.url)
    proxy.rewrite(f'"{MARKUP}" = 1\n{config}')
    browser.call("Page.navigate", url=proxy.admin_url)

    browser.wait_for_text("#recent tbody", re.escape(f"GET {path}"))
    browser.wait_for_text("#notices", "(?s)The last reload failed.*" + re.escape(MARKUP))
    assert browser.evaluate("document.querySelectorAll('img, b, [onclick]').length") == 0
    assert "the-client-secret" not in browser.evaluate("document.documentElement.outerHTML")
    # Even a slip in the page's own script could not turn text into markup.
    assert browser.evaluate("try { document.body.innerHTML = '<b>' } catch (error) { error.name }") == "TypeError"


def test_the_page_follows_the_colour_scheme_and_finds_one_route_among_many(serve, browser):
    proxy = serve("".join(f'routes.r{n}.upstream = "http://127.0.0.1:1"\n' for n in range(1000)), admin=True)
    browser.call("Page.navigate", url=proxy.admin_url)
    browser.wait_for_text("#routes .rest", "900 more")
    browser.evaluate("document.getElementById('filter').focus()")
    browser.call("Input.insertText", text="R987")
    browser.wait_for_text("#routes tbody", r"\Ar987\t.*\s*\Z")

    def brightness(scheme, part):
        browser.prefer(scheme)
        return sum(map(int, re.findall(r"\d+", browser.evaluate(f"getComputedStyle(document.body).{part}")))) / 3

    assert brightness("light", "backgroundColor") > 200 > 60 > brightness("light", "color")
    assert brightness("dark", "color") > 200 > 60 > brightness("dark", "backgroundColor")
