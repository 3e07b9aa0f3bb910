"""What every test of the second tier stands on. The fixtures that hand these out are in conftest.py."""

from pathlib import Path

from .certs import Authority, private_pem
from .config import route, toml
from .nginx import Nginx
from .oidc import OidcProvider
from .process import PATIENCE, Child, clean_environment, free_port, is_listening, missing, need, wait_for
from .proxy import Proxy
from .server import Reply, Server
from .terminal import Terminal

CHECKOUT = Path(__file__).resolve().parents[3]

__all__ = [
    "CHECKOUT",
    "PATIENCE",
    "Authority",
    "Child",
    "Nginx",
    "OidcProvider",
    "Proxy",
    "Reply",
    "Server",
    "Terminal",
    "clean_environment",
    "free_port",
    "is_listening",
    "missing",
    "need",
    "private_pem",
    "route",
    "toml",
    "wait_for",
]
