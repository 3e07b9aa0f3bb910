"""What every test of the second tier stands on. The fixtures that hand these out are in conftest.py."""

from pathlib import Path

from .certs import Authority, Certificate
from .nginx import Nginx
from .oidc import OidcProvider
from .process import Child, clean_environment, free_port, is_listening, need, wait_for
from .proxy import Proxy
from .server import Reply, Request, Server

CHECKOUT = Path(__file__).resolve().parents[3]

__all__ = [
    "CHECKOUT",
    "Authority",
    "Certificate",
    "Child",
    "Nginx",
    "OidcProvider",
    "Proxy",
    "Reply",
    "Request",
    "Server",
    "clean_environment",
    "free_port",
    "is_listening",
    "need",
    "wait_for",
]
