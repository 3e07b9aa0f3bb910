"""`jwt`, `http-signature`, `oauth1` and `digest`, each judged by somebody else's implementation."""

import functools
import hashlib
import os
import re
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, PrivateFormat, PublicFormat
from http_message_signatures import HTTPMessageVerifier, InvalidSignature, MappingKeyResolver, algorithms
from oauthlib.oauth1 import Client, RequestValidator, SignatureOnlyEndpoint

from harness import Reply, free_port, need, private_pem, route, wait_for

SHARED_SECRET = b"made-up secret, as long as the longest hash wants it to be: 64 bytes"


@functools.cache
def private_key(kind):
    match kind:
        case "rsa" | "rsa1024":
            return rsa.generate_private_key(65537, 2048 if kind == "rsa" else 1024)
        case "ed25519":
            return ed25519.Ed25519PrivateKey.generate()
    curves = {"p256": ec.SECP256R1, "p384": ec.SECP384R1, "p521": ec.SECP521R1, "k256": ec.SECP256K1}
    return ec.generate_private_key(curves[kind]())


def pem(kind, *form, **options):
    return private_pem(private_key(kind), *form, **options)


def saved_forms(kind):
    """One key, in the ways that people save and paste it."""
    texts = [pem(kind)] + ([] if kind == "ed25519" else [pem(kind, PrivateFormat.TraditionalOpenSSL)])
    if kind == "p256":
        texts.append("-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n" + texts[1])
    mangled = [text.replace("\n", end).encode() for text in texts for end in ("\n", "\r\n", "\\n", "\n    ", " ")]
    return [*mangled, texts[0].encode("utf-8-sig"), texts[0].encode("utf-16")]


JWT_KEYS = {f"{family}{bits}": "rsa" for family in ("RS", "PS") for bits in (256, 384, 512)}
JWT_KEYS |= {"ES256": "p256", "ES384": "p384", "EdDSA": "ed25519", "HS256": None, "HS384": None, "HS512": None}


@pytest.mark.parametrize(("algorithm", "kind"), JWT_KEYS.items())
def test_pyjwt_accepts_every_algorithm_however_the_key_was_saved(server, serve, tmp_path, algorithm, kind):
    upstream, config = server(), ""
    forms = saved_forms(kind) if kind else [SHARED_SECRET, SHARED_SECRET + b"\r\n"]
    settings = {"type": "jwt", "algorithm": algorithm, "header": {"kid": "k1"}}
    claims = {"iss": 'é "app"', "aud": ["api"], "level": 3, "admin": False}
    for index, form in enumerate(forms):
        (tmp_path / f"{index}.key").write_bytes(form)
        config += route(f"r{index}", upstream.url, key={"file": f"{index}.key"}, claims=claims, **settings)
    proxy = serve(config)
    for index in range(len(forms)):
        assert proxy.get(f"/r{index}/", headers={"Authorization": "Bearer dummy"}).status_code == 200
        (authorization,) = upstream.requests[-1].headers.get_all("Authorization")
        public = private_key(kind).public_key() if kind else SHARED_SECRET
        token = jwt.decode_complete(authorization.removeprefix("Bearer "), public, [algorithm], audience="api")
        assert list(token["header"].items()) == [("alg", algorithm), ("typ", "JWT"), ("kid", "k1")]
        issued = token["payload"]["iat"]
        assert token["payload"] == claims | {"iat": issued, "exp": issued + 300}


def test_a_claim_drawn_for_each_request_is_never_reused(server, serve):
    upstream = server()
    settings = {"algorithm": "HS256", "key": SHARED_SECRET.decode(), "lifetime": "1m"}
    claims = {"jti": "{{ uuid() }}", "uri": "{{ request.method }} {{ request.path }}"}
    proxy = serve(route("api", upstream.url, type="jwt", claims=claims, **settings))
    for path in ("/a", "/a", "/b"):
        proxy.get(f"/api{path}")
    tokens = [jwt.decode(seen.headers["Authorization"][7:], SHARED_SECRET, ["HS256"]) for seen in upstream.requests]
    assert [token["uri"] for token in tokens] == ["GET /a", "GET /a", "GET /b"]
    assert len({token["jti"] for token in tokens}) == 3
    assert {token["exp"] - token["iat"] for token in tokens} == {60}


def public_pem():
    return private_key("rsa").public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


@pytest.mark.parametrize(
    ("algorithm", "key", "cause"),
    [
        ("RS256", lambda: pem("rsa", encryption=BestAvailableEncryption(b"phrase")), "encrypted"),
        ("RS256", lambda: pem("rsa", PrivateFormat.TraditionalOpenSSL, BestAvailableEncryption(b"x")), "encrypted"),
        ("RS256", public_pem, "public key"),
        ("RS256", lambda: pem("rsa1024"), "at least 2048 bits"),
        ("RS256", lambda: pem("rsa1024", PrivateFormat.TraditionalOpenSSL), "at least 2048 bits"),
        ("RS256", lambda: pem("rsa")[:900], "cut short"),
        ("RS256", lambda: pem("p256"), "needs an RSA key, and this is a P-256 key"),
        ("ES256", lambda: pem("p384"), "needs a P-256 key, and this is a P-384 key"),
        ("ES256", lambda: pem("k256", PrivateFormat.TraditionalOpenSSL), "of a kind other than"),
        ("ES384", lambda: pem("p521"), "of a kind other than"),
        ("EdDSA", lambda: pem("ed25519", PrivateFormat.OpenSSH), "OpenSSH"),
        ("HS256", lambda: pem("rsa"), "needs a shared secret"),
    ],
)
def test_a_key_that_cannot_sign_is_refused_at_load_with_its_cause(cli, tmp_path, algorithm, key, cause):
    key = key()
    config = route("api", "http://127.0.0.1:1", type="jwt", algorithm=algorithm, key={"env": "KEY"})
    (tmp_path / "credlane.toml").write_text(config)
    done = cli("check", env={"KEY": key}, check=False)
    assert done.returncode == 1
    assert cause in done.stderr
    assert not any(line in done.stderr for line in key.splitlines() if len(line) >= 60)


def verify_signature(request, algorithm, public):
    """The components that the request's one signature covers. The body is checked against its digest."""
    url = f"http://{request.headers['Host']}{request.target}"
    message = SimpleNamespace(method=request.method, url=url, headers=request.headers)
    keys = MappingKeyResolver(public_keys={'key "1"': public}, private_keys={})
    verifier = HTTPMessageVerifier(signature_algorithm=algorithm, key_resolver=keys)
    (result,) = verifier.verify(message, body=request.body if "Content-Digest" in request.headers else None)
    return list(result.covered_components)[:-1]


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [
        (algorithms.HMAC_SHA256, None),
        (algorithms.ED25519, "ed25519"),
        (algorithms.ECDSA_P256_SHA256, "p256"),
        (algorithms.ECDSA_P384_SHA384, "p384"),
        (algorithms.RSA_PSS_SHA512, "rsa"),
        (algorithms.RSA_V1_5_SHA256, "rsa"),
    ],
)
def test_message_signatures_verify_in_every_algorithm_and_replace_the_callers(server, serve, algorithm, kind):
    key, public = (pem(kind), private_key(kind).public_key()) if kind else (SHARED_SECRET.decode(), SHARED_SECRET)
    upstream, settings = server(), {"key_id": 'key "1"', "algorithm": algorithm.algorithm_id, "key": key}
    proxy = serve(route("api", f"{upstream.url}/v1", type="http-signature", **settings))
    own = {"Signature": "own=:AA==:", "Signature-Input": 'own=("@method")', "Content-Digest": "sha-256=:AA==:"}
    proxy.get("/api/items")
    proxy.post("/api/a%20b?x=1&y=%2F", data=iter([b"\xff" * 70_000, b"end"]), headers=own)
    assert len(upstream.requests) == 2
    for seen in upstream.requests:
        assert verify_signature(seen, algorithm, public) == ['"@method"', '"@target-uri"', '"content-digest"']
    seen.body += b"!"
    with pytest.raises(InvalidSignature):
        verify_signature(seen, algorithm, public)


def test_every_kind_of_component_verifies_and_a_missing_one_is_refused(server, serve):
    upstream = server()
    derived = ["@method", "@authority", "@scheme", "@request-target", "@path", "@query", '@query-param;name="a%20b"']
    components = [*derived, "host", "date", "X-Tenant", "content-type", "content-length"]
    settings = {"key_id": 'key "1"', "algorithm": "hmac-sha256", "key": SHARED_SECRET.decode()}
    proxy = serve(route("api", upstream.url, type="http-signature", components=components, **settings))
    target, tenant = "/api/p?a+b=%C3%BC+*~&c", {"X-Tenant": "one,  two"}
    proxy.post(target, json={}, headers=tenant)
    proxy.get(target, headers=tenant)
    covered = [verify_signature(seen, algorithms.HMAC_SHA256, SHARED_SECRET) for seen in upstream.requests]
    assert [len(names) for names in covered] == [len(components), len(components) - 2]

    refused = proxy.get(target)
    assert (refused.status_code, len(upstream.requests)) == (400, 2)
    assert "x-tenant" in refused.text


class OAuth1Provider(RequestValidator):
    enforce_ssl = False
    consumer = {"consumer_key": "madeUpConsumerKey0123", "consumer_secret": "consumer &sécret"}
    access = {"token": "made/up+token", "token_secret": "token=secret~"}

    def __init__(self):
        self.nonces = set()

    def __call__(self, request):
        url = f"http://{request.headers['Host']}{request.target}"
        check = SignatureOnlyEndpoint(self).validate_request
        valid, _ = check(url, request.method, request.body.decode(), dict(request.headers))
        return Reply(200 if valid else 401)

    def validate_client_key(self, client_key, request):
        return client_key == self.consumer["consumer_key"]

    def validate_timestamp_and_nonce(self, client_key, timestamp, nonce, request):
        fresh = nonce not in self.nonces
        self.nonces.add(nonce)
        return fresh

    def get_client_secret(self, client_key, request):
        return self.consumer["consumer_secret"]

    def get_access_token_secret(self, client_key, token, request):
        assert token == self.access["token"]
        return self.access["token_secret"]


@pytest.mark.parametrize("algorithm", ["HMAC-SHA1", "HMAC-SHA256"])
@pytest.mark.parametrize("extra", [{}, OAuth1Provider.access | {"realm": "Shop 1"}], ids=["no token", "token"])
def test_oauthlib_accepts_queries_forms_and_streamed_bodies(server, serve, algorithm, extra):
    upstream = server(OAuth1Provider())
    settings = OAuth1Provider.consumer | extra | {"type": "oauth1", "algorithm": algorithm}
    config = route("api", f"{upstream.url}/v1", **settings) + 'max_body = "1KiB"\n'
    proxy = serve(config + route("wrong", upstream.url, **settings | {"consumer_secret": "another secret"}))
    replies = [
        proxy.get("/api/"),
        proxy.get("/api/a%20b/%C3%BC?b=2&a=x+y&a=%2B&a-b=*~&empty=&bare"),
        proxy.post("/api/form?a=2", data=[("a", "1"), ("text", "é & ☃ = 100%"), ("a", "")]),
        proxy.post("/api/upload", json={"a=b": "x" * 100_000}),
        proxy.get("/wrong/"),
    ]
    assert [reply.status_code for reply in replies] == [200, 200, 200, 200, 401]


@pytest.mark.parametrize("place", ["AUTH_HEADER", "QUERY", "BODY"])
def test_an_oauth1_signature_made_with_dummy_keys_is_replaced(server, serve, place):
    upstream = server(OAuth1Provider())
    proxy = serve(route("api", upstream.url, type="oauth1", **OAuth1Provider.consumer))
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    dummy = Client("DUMMY", "DUMMY", "DUMMY", "DUMMY", signature_type=place)
    url, headers, body = dummy.sign(f"{proxy.url}/api/x?a=1", "POST", "b=2", form)
    assert proxy.post(url.removeprefix(proxy.url), data=body, headers=headers).status_code == 200
    (seen,) = upstream.requests
    assert (seen.target, seen.body) == ("/x?a=1", b"b=2")
    assert "DUMMY" not in str(seen.headers)


@pytest.fixture
def apache(spawn, cleanup):
    """`apache(nonce_seconds)` gives `.url`, and `.seen(count)`: the status, nonce and count of each request."""

    def start(nonce_seconds=300):
        # Apache's workers give up root, and could not read pytest's folder.
        folder, port = Path(tempfile.mkdtemp()), free_port()
        cleanup.callback(shutil.rmtree, folder)
        folder.chmod(0o755)
        (folder / "page").write_text("private")
        (folder / "users").write_text(f"app:a realm:{hashlib.md5('app:a realm:pass: é'.encode()).hexdigest()}\n")
        modules = ["mpm_event", "authn_core", "authn_file", "authz_core", "authz_user", "auth_digest"]
        lines = [f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so" for name in modules]
        lines += ["User nobody", "Group nogroup"] if os.geteuid() == 0 else []
        config = f"""
            ServerName 127.0.0.1
            Listen 127.0.0.1:{port}
            DefaultRuntimeDir .
            PidFile pid
            ErrorLog "|/bin/cat"
            CustomLog access "%>s %{{Authorization}}i"
            DocumentRoot {folder}
            <Location />
                AuthType Digest
                AuthName "a realm"
                AuthUserFile users
                AuthDigestNonceLifetime {nonce_seconds}
                Require valid-user
            </Location>
        """
        (folder / "httpd.conf").write_text("\n".join(lines) + config)
        spawn(need("apache2"), "-d", folder, "-f", "httpd.conf", "-DFOREGROUND").wait_for_port(port)

        def seen(count):
            wait_for(lambda: (folder / "access").read_text().count("\n") >= count, "Apache has logged")
            pattern = r'^(\d+) (?:.* nonce=\\"(.*?)\\".* nc=(\w+))?'
            return re.findall(pattern, (folder / "access").read_text(), re.MULTILINE)

        return SimpleNamespace(url=f"http://127.0.0.1:{port}", seen=seen)

    return start


def digest_route(httpd, password="pass: é"):
    return route("api", httpd.url, type="digest", username="app", password=password)


def test_apache_challenges_once_and_its_nonce_is_reused_with_a_rising_count(apache, serve):
    httpd = apache()
    proxy = serve(digest_route(httpd))
    assert proxy.post("/api/page?a=%22b%22,c", data=b"x" * 50_000).text == "private"
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: proxy.get("/api/page").text, range(40))) == {"private"}
    seen = httpd.seen(42)
    answered = [(nonce, int(count, 16)) for status, nonce, count in seen if status == "200"]
    assert sorted(answered) == [(answered[0][0], count) for count in range(1, 42)]
    assert [entry for entry in seen if entry[0] != "200"] == [("401", "", "")]


def test_a_stale_nonce_is_replaced_without_the_caller_noticing(apache, serve):
    httpd = apache(nonce_seconds=3)
    proxy = serve(digest_route(httpd))
    assert proxy.get("/api/page").text == "private"
    time.sleep(3.5)
    assert proxy.post("/api/page", data="again").text == "private"
    seen = httpd.seen(4)
    assert sorted(status for status, _, _ in seen) == ["200", "200", "401", "401"]
    assert len({nonce for status, nonce, _ in seen if status == "200"}) == 2


def test_a_wrong_password_gets_apaches_own_401_after_one_replay(apache, serve):
    httpd = apache()
    proxy = serve(digest_route(httpd, "not the password"))
    for _ in range(3):
        reply = proxy.get("/api/page")
        assert (reply.status_code, reply.headers["WWW-Authenticate"][:6]) == (401, "Digest")
    assert len(httpd.seen(6)) == 6


def test_a_body_too_large_to_replay_still_teaches_the_challenge(server, serve):
    challenge = Reply(401, headers={"WWW-Authenticate": 'Digest realm="r", nonce="n", qop="auth"'})
    upstream = server(lambda request: Reply() if request.headers["Authorization"] else challenge)
    proxy = serve(digest_route(upstream))
    assert [proxy.post("/api/", data=bytes(2 << 20)).status_code for _ in range(2)] == [401, 200]
