"""`oauth2` against oidc-provider. It has no password, JWT bearer or token exchange grant, so those are not here."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from harness import OidcProvider, private_pem, route, wait_for

SECRET = OidcProvider.client_secret


def config(provider, api, top="", tls="", **auth):
    settings = {"type": "oauth2", "issuer": provider.url, "client_id": provider.client_id} | auth
    return f"{top}\n{route('api', api.url, **settings)}{tls}"


def accepted(proxy):
    """What the provider knows of the token that reached the API."""
    reply = proxy.get("/api/")
    assert reply.status_code == 200, reply.text
    return reply.json()


def refreshes(provider):
    return [call for call in provider.token_calls if call["grant"] == "refresh_token"]


def assert_no_token_was_reused(provider):
    calls = refreshes(provider)
    assert [call for call in calls if "error" in call] == []
    assert len({call["refresh_token"] for call in calls}) == len(calls)


@pytest.fixture
def rotating(oidc, server):
    """A provider, and a config that holds a refresh token from it."""

    def start(lifetime, top='state.dir = "state"'):
        provider = oidc(lifetime=lifetime)
        grant = {"grant": "refresh_token", "refresh_token": provider.new_refresh_token(), "client_secret": SECRET}
        return provider, config(provider, server(provider.api), top, **grant)

    return start


@pytest.mark.parametrize(
    ("client_auth", "registered", "secret"),
    [
        (None, "client_secret_basic", SECRET),
        ("basic_raw", "client_secret_basic", "the-same-when-escaped"),
        ("body", "client_secret_post", SECRET),
    ],
)
def test_client_credentials_with_a_secret(oidc, server, serve, client_auth, registered, secret):
    provider = oidc(token_endpoint_auth_method=registered, client_secret=secret)
    api = server(provider.api)
    proxy = serve(config(provider, api, client_auth=client_auth, client_secret=secret, scope="read write"))
    for _ in range(3):
        token = accepted(proxy)
        assert (token["client_id"], token["scope"]) == ("app", "read write")
    assert provider.token_calls == [{"grant": "client_credentials"}]


def test_token_url_needs_no_discovery(oidc, server, serve):
    provider = oidc()
    endpoint = {"issuer": None, "token_url": f"{provider.url}/token"}
    assert accepted(serve(config(provider, server(provider.api), client_secret=SECRET, **endpoint)))["active"]


@pytest.mark.parametrize("algorithm", ["RS256", "PS256", "ES256", "EdDSA"])
def test_private_key_jwt_makes_a_new_assertion_for_each_call(oidc, server, serve, tmp_path, algorithm):
    key = {
        "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
        "EdDSA": ed25519.Ed25519PrivateKey.generate,
    }.get(algorithm, lambda: rsa.generate_private_key(65537, 2048))()
    (tmp_path / "key.pem").write_text(private_pem(key))
    public = jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True) | {"kid": "k1"}
    provider = oidc(lifetime=4, token_endpoint_auth_method="private_key_jwt", jwks={"keys": [public]})
    signing = {"algorithm": algorithm, "key": {"file": "key.pem"}, "header": {"kid": "k1"}}
    proxy = serve(config(provider, server(provider.api), client_auth="private_key_jwt", **signing))
    # The provider refuses an assertion that it has seen before.
    wait_for(lambda: len(provider.token_calls) >= 2, "the token is renewed")
    assert provider.token_calls[:2] == [{"grant": "client_credentials"}] * 2
    assert accepted(proxy)["client_id"] == "app"


def test_a_client_certificate_authenticates_the_client(oidc, server, serve, authority, certificate):
    provider = oidc(tls=certificate, token_endpoint_auth_method="tls_client_auth", tls_client_auth_san_dns="app.test")
    api = server(provider.api, tls=certificate)

    def shown_as(name):
        mine = authority.issue(name)
        tls = f'tls = {{ ca = "{mine.ca}", cert = "{mine.cert}", key = "{mine.key}" }}'
        return serve(config(provider, api, tls=tls, client_auth="tls"))

    assert accepted(shown_as("app.test"))["client_id"] == "app"
    assert shown_as("other.test").get("/api/").status_code == 503


def test_a_public_client_refreshes_without_a_secret(oidc, server, serve):
    grants = ["refresh_token", "urn:ietf:params:oauth:grant-type:device_code"]
    provider = oidc(token_endpoint_auth_method="none", grant_types=grants, response_types=[])
    grant = {"grant": "refresh_token", "refresh_token": provider.new_refresh_token(), "client_auth": "none"}
    assert accepted(serve(config(provider, server(provider.api), **grant)))["sub"] == "someone"


def test_a_wrong_secret_is_logged_by_its_code_and_nothing_goes_upstream(oidc, server, serve):
    provider = oidc()
    api = server(provider.api)
    proxy = serve(config(provider, api, client_secret="not-the-right-secret"))
    reply = proxy.get("/api/")
    assert (reply.status_code, "Retry-After" in reply.headers) == (503, True)
    proxy.wait_until(lambda: "invalid_client" in proxy.output, "the refusal is logged")
    assert api.requests == []
    assert "not-the-right-secret" not in proxy.output + reply.text


def test_a_revoked_token_is_replaced_and_the_request_replayed(oidc, server, serve):
    provider = oidc()
    api = server(provider.api)
    proxy = serve(config(provider, api, client_secret=SECRET))
    accepted(proxy)
    provider.revoke(api.requests[0].headers["Authorization"].removeprefix("Bearer "))
    assert proxy.post("/api/orders", data="one order").status_code == 200
    assert [request.body for request in api.requests[1:]] == [b"one order"] * 2
    assert len(provider.token_calls) == 2


def test_rotation_under_load_fails_no_request(rotating, serve):
    provider, text = rotating(lifetime=6)
    proxy = serve(text)

    def call_until_three_rotations(_):
        wait_for(lambda: accepted(proxy) and len(refreshes(provider)) > 3, "three rotations")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(call_until_three_rotations, range(4)))
    assert_no_token_was_reused(provider)


@pytest.mark.parametrize("top", ['state.dir = "state"', ""], ids=["state.dir", "the user's state folder"])
def test_a_restart_carries_on_from_the_rotated_token(rotating, serve, top):
    provider, text = rotating(lifetime=4, top=top)
    for _ in range(3):
        before = len(refreshes(provider))
        proxy = serve(text)
        wait_for(lambda before=before: len(refreshes(provider)) > before, "this process has refreshed")
        accepted(proxy)
        proxy.signal(signal.SIGTERM)
        assert proxy.wait() == 0
    assert_no_token_was_reused(provider)


def test_processes_on_one_store_take_turns(rotating, serve):
    provider, text = rotating(lifetime=6)
    began = time.monotonic()
    proxies = [serve(text) for _ in range(3)]
    wait_for(lambda: all(map(accepted, proxies)) and len(refreshes(provider)) > 3, "three rotations")
    assert_no_token_was_reused(provider)
    # One renewal for each half of a lifetime at most, not one for each process.
    assert len(refreshes(provider)) <= 2 + (time.monotonic() - began) / 3


def test_check_live_keeps_the_token_that_it_rotates(rotating, serve, cli, tmp_path):
    provider, text = rotating(lifetime=4)
    (tmp_path / "credlane.toml").write_text(text)
    cli("check", "--live")
    assert len(refreshes(provider)) >= 1
    proxy = serve(text)
    wait_for(lambda: len(refreshes(provider)) >= 2, "the proxy has refreshed")
    accepted(proxy)
    assert_no_token_was_reused(provider)
