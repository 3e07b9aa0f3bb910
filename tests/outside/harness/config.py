"""Configs written from Python's values."""

import json


def toml(value):
    """JSON's strings, numbers and lists are TOML's too. A dictionary becomes an inline table."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def route(name, upstream, **auth):
    """One route, with the settings of its credential that are not None. Lines that follow belong to the route."""
    settings = "".join(f"auth.{key} = {toml(value)}\n" for key, value in auth.items() if value is not None)
    return f'[routes.{name}]\nupstream = "{upstream}"\n{settings}'
