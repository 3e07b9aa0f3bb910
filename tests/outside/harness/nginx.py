"""nginx as an upstream that speaks TLS and offers HTTP/2."""

from .process import Child, free_port, need


class Nginx(Child):
    """`directives` go in its one `server` block. It serves the files in `folder`."""

    def __init__(self, folder, tls, directives):
        self.port = free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self._access = folder / "nginx-access.log"
        scratch = "".join(f"{use}_temp_path scratch;" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (folder / "nginx.conf").write_text(f"""
            daemon off;
            master_process off;
            pid nginx.pid;
            events {{}}
            http {{
                {scratch}
                log_format short "$server_protocol $request_method $request_uri $status";
                access_log {self._access} short;
                server {{
                    listen 127.0.0.1:{self.port} ssl http2;
                    ssl_certificate {tls.cert};
                    ssl_certificate_key {tls.key};
                    root {folder};
                    {directives}
                }}
            }}
        """)
        super().__init__([need("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"], folder)

    @property
    def requests(self):
        """Such as "HTTP/2.0 GET /a?b 200", for each request that has ended."""
        return self._access.read_text().splitlines()
