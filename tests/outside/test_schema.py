"""config/schema.json, judged by the jsonschema package."""

import json
import re
import tomllib

import jsonschema
import pytest

from harness import CHECKOUT


@pytest.fixture(scope="module")
def schema():
    schema = json.loads((CHECKOUT / "config/schema.json").read_text())
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema)


def test_the_schema_accepts_every_shipped_config(schema):
    files = [file for folder in ("config", "deploy") for file in (CHECKOUT / folder).rglob("*.toml")]
    configs = [(file, file.read_text()) for file in files]
    for page in [CHECKOUT / "README.md", *(CHECKOUT / "docs").glob("*.md")]:
        configs += [(page, block) for block in re.findall(r"^```toml\n(.*?)^```", page.read_text(), re.S | re.M)]
    assert len(configs) > len(files) > 30
    assert [(file, error.message) for file, text in configs for error in schema.iter_errors(tomllib.loads(text))] == []


@pytest.mark.parametrize(
    "line",
    [
        'listen = "127.0.0.1:1"',
        'routes.a.upstream = "https://api.example.com"',
        'routes.a.auth = { type = "oauth2", client_id = "app" }',
        'routes.a.auth = { type = "bearer", token = { env = "TOKEN" } }',
        'credentials.a = { type = "convertapi-jwt", api_key = 1, secret = "s", lifetime = 60 }',
    ],
)
def test_the_schema_rejects_a_misspelt_key(schema, line):
    assert schema.is_valid(tomllib.loads(line))
    start, _, end = line.rpartition(" = ")
    assert not schema.is_valid(tomllib.loads(f"{start}x = {end}"))
