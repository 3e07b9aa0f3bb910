"""`credlane serve` as a child."""

import json
import os
import tempfile
import tomllib
from pathlib import Path

import requests

from .process import PATIENCE, Child


class Proxy(Child):
    """Listens on a free port unless the config says otherwise. Relative paths in the config start at `folder`."""

    def __init__(self, binary, config, folder, env=None, admin=False):
        handle, name = tempfile.mkstemp(prefix="credlane-", suffix=".toml", dir=folder)
        os.close(handle)
        self.config = Path(name)
        self._admin = admin
        self.rewrite(config)
        self._scheme = "https" if "tls" in tomllib.loads(config) else "http"
        super().__init__([binary, "serve", "-c", self.config], folder, env)

    def rewrite(self, config):
        """Replaces the config in one step. The proxy notices by itself, or at once on SIGHUP."""
        listeners = "" if "listen" in tomllib.loads(config) else 'listen = "127.0.0.1:0"\n'
        if self._admin:
            listeners += 'admin.listen = "127.0.0.1:0"\n'
        draft = self.config.with_suffix(".draft")
        draft.write_text(listeners + config)
        draft.replace(self.config)

    def logs(self, message=""):
        """The log so far as dictionaries: the lines whose message contains `message`."""
        events = [json.loads(line) for line in self.output.split("\n")[:-1] if line.startswith("{")]
        return [event for event in events if message in event.get("message", "")]

    def address(self, listener="main"):
        """`host:port` of "main", "admin", or a route with a port of its own."""

        def logged():
            return [event["address"] for event in self.logs("listening") if event.get("listener") == listener]

        return self.wait_until(logged, f"the {listener} listener is open")[-1]

    @property
    def url(self):
        return f"{self._scheme}://{self.address()}"

    @property
    def port(self):
        return int(self.address().rpartition(":")[2])

    @property
    def admin_url(self):
        return f"http://{self.address('admin')}"

    def request(self, method, path, **options):
        """Takes the options of `requests.request`, and follows no redirect."""
        return requests.request(method, self.url + path, **{"timeout": PATIENCE, "allow_redirects": False} | options)

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def post(self, path, **options):
        return self.request("POST", path, **options)

    def admin(self, path):
        return requests.get(self.admin_url + path, timeout=PATIENCE)
