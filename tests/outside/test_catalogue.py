"""The catalogue's recipes against the signatures that vendors and their libraries have published.

The vectors are other people's, so they are not in the checkout: CREDLANE_VECTORS gives the absolute path of a JSON file
of them, with the fields that `example` reads. Each becomes an example of the recipe as `credlane recipes` prints it,
which pins the time and the random values, and `credlane check` judges.
"""

import json
import os
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from pathlib import Path

import pytest

from harness import toml

FILE = os.environ.get("CREDLANE_VECTORS")
VECTORS = json.loads(Path(FILE).read_text())["vectors"] if FILE else []
UNSIGNED = "not-in-the-signature"

pytestmark = pytest.mark.skipif(not FILE, reason="CREDLANE_VECTORS names no file of published signatures")

# No live request can produce these. The edit to the recipe's text makes up the difference, and the rest is judged.
EDITS = {
    # Its timestamp has a fraction; the recipe sends whole seconds.
    "coinbase_exchange: GET with query": ("{{ now.unix }}", "1580066918.897"),
    # Its timestamp has two fractional digits; the recipe sends three.
    "okx: POST json": ("{{ now.iso }}", "2020-12-08T09:08:57.57Z"),
    # It is signed with SHA-1; the recipe uses SHA-512.
    "duo_v2: sha1": ("hmac_sha512", "hmac_sha1"),
}


def title(vector):
    return f"{vector['scheme']}: {vector['name']}"


@pytest.mark.parametrize("vector", [vector for vector in VECTORS if title(vector) not in EDITS], ids=title)
def test_a_recipe_reproduces_a_published_signature(check, vector):
    done = check(vector)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("vector", [vector for vector in VECTORS if title(vector) in EDITS], ids=title)
def test_a_signature_that_no_live_request_gives_needs_one_edit(check, vector):
    assert check(vector).returncode == 1
    done = check(vector, EDITS[title(vector)])
    assert done.returncode == 0, done.stderr


def test_a_wrong_signature_fails_the_check(check):
    assert check(VECTORS[0] | {"expected_signature": VECTORS[0]["expected_signature"][::-1]}).returncode == 1


@pytest.fixture
def check(cli, tmp_path):
    def run(vector, edit=("", "")):
        name = vector["scheme"].removesuffix("_v2").replace("_", "-")
        heading = f"[[recipes.{name}.examples]]"
        recipe = cli("recipes", name).stdout.partition(heading)[0].replace(*edit)
        lines = [f"{key} = {toml(value)}" for key, value in example(vector).items()]
        route = '[routes.unused]\nupstream = "http://127.0.0.1:1"\n'
        (tmp_path / "credlane.toml").write_text("\n".join([route, recipe, heading, *lines]))
        return cli("check", check=False)

    return run


def example(vector):
    given = vector["request"]
    target = given["path"] + ("?" + given["query"] if given["query"] else "")
    request = {"method": given["method"], "target": target, "headers": given.get("headers", {}), "body": given["body"]}
    rest = SCHEMES[vector["scheme"]](vector["credentials"], vector["values"], request, vector)
    return {"upstream": f"https://{given.get('host', 'api.example.com')}", "request": request} | rest


def binance(keys, values, request, vector):
    unsigned, _, millis = request["target"].rpartition("&timestamp=")
    return {
        "params": {"api_key": UNSIGNED} | keys,
        "now": after_epoch(milliseconds=int(millis)),
        "request": request | {"target": unsigned},
        "expect": {"target": f"{request['target']}&signature={vector['expected_signature']}"},
    }


def coinbase_exchange(keys, values, request, vector):
    return {
        "params": {"api_key": UNSIGNED, "passphrase": UNSIGNED} | keys,
        "now": after_epoch(seconds=float(values["timestamp"])),
        "expect": {"headers": {"CB-ACCESS-SIGN": vector["expected_signature"]}},
    }


def kraken(keys, values, request, vector):
    stale = request["body"].replace(values["nonce"], "1")
    return {
        "params": {"api_key": UNSIGNED} | keys,
        "now": after_epoch(microseconds=int(values["nonce"])),
        "request": request | {"body": stale, "headers": {"Content-Type": "application/x-www-form-urlencoded"}},
        "expect": {"body": request["body"], "headers": {"API-Sign": vector["expected_signature"]}},
    }


def okx(keys, values, request, vector):
    return {
        "params": {"api_key": UNSIGNED, "passphrase": UNSIGNED} | keys,
        "now": values["timestamp"],
        "expect": {"headers": {"OK-ACCESS-SIGN": vector["expected_signature"]}},
    }


def bybit(keys, values, request, vector):
    return {
        "params": {"api_key": keys["key"], "secret": keys["secret"], "recv_window": int(values["recv_window"])},
        "now": after_epoch(milliseconds=int(values["timestamp"])),
        "expect": {"headers": {"X-BAPI-SIGN": vector["expected_signature"]}},
    }


def kucoin(keys, values, request, vector):
    return {
        "params": {"api_key": UNSIGNED, "passphrase": UNSIGNED} | keys,
        "now": after_epoch(milliseconds=int(values["timestamp"])),
        "expect": {"headers": {"KC-API-SIGN": vector["expected_signature"]}},
    }


def bitfinex(keys, values, request, vector):
    return {
        "params": {"api_key": UNSIGNED} | keys,
        "now": after_epoch(microseconds=int(values["nonce"])),
        "expect": {"headers": {"bfx-signature": vector["expected_signature"]}},
    }


def duo(keys, values, request, vector):
    return {
        "params": {"integration_key": keys["ikey"], "secret_key": keys["skey"]},
        "now": parsedate_to_datetime(values["date"]).replace(tzinfo=UTC).isoformat(),
        "expect": {"headers": {"Date": values["date"], "Authorization": vector["expected_authorization"]}},
    }


def azure_storage(keys, values, request, vector):
    return {
        "params": keys,
        "now": parsedate_to_datetime(request["headers"]["x-ms-date"]).isoformat(),
        "expect": {"headers": {"Authorization": vector["expected_authorization"]}},
    }


def akamai_edgegrid(keys, values, request, vector):
    return {
        "params": keys | {"max_body": values["max_body"], "headers_to_sign": ",".join(values["headers_to_sign"])},
        "now": datetime.strptime(values["timestamp"], "%Y%m%dT%H:%M:%S%z").isoformat(),
        "random": values["nonce"],
        "expect": {"headers": {"Authorization": vector["expected_authorization"]}},
    }


def tuya(keys, values, request, vector):
    listed = {"Signature-Headers": ":".join(values["signed_headers"])}
    return {
        "params": {"client_id": keys["client_id"], "secret": keys["secret"]},
        "now": after_epoch(milliseconds=int(values["t"])),
        "random": values["nonce"],
        "token": {"access": keys["access_token"]} if "access_token" in keys else {},
        "request": request | {"headers": request["headers"] | listed},
        "expect": {"headers": {"sign": vector["expected_signature"]}},
    }


def standard_webhooks(keys, values, request, vector):
    return {
        "params": keys,
        "now": after_epoch(seconds=int(values["timestamp"])),
        "random": values["id"],
        "expect": {"headers": {"webhook-signature": "v1," + vector["expected_signature"]}},
    }


SCHEMES = {
    "akamai_edgegrid": akamai_edgegrid,
    "azure_storage": azure_storage,
    "binance": binance,
    "bitfinex": bitfinex,
    "bybit": bybit,
    "coinbase_exchange": coinbase_exchange,
    "duo_v2": duo,
    "kraken": kraken,
    "kucoin": kucoin,
    "okx": okx,
    "standard_webhooks": standard_webhooks,
    "tuya": tuya,
}


def after_epoch(**span):
    return (datetime.fromtimestamp(0, UTC) + timedelta(**span)).isoformat()
