"""Bodies of any size stream through in flat memory, even when the reader is the slower side."""

import hashlib
import os
import re
import subprocess
import time
from pathlib import Path

import pytest

from harness import clean_environment, need

MIB = 1 << 20
BLOCK = os.urandom(MIB)


@pytest.mark.timeout(900)
@pytest.mark.parametrize(("flag", "protocol"), [("--http1.1", "http1"), ("--http2-prior-knowledge", "http2")])
def test_a_gibibyte_each_way_adds_under_ten_mebibytes(spawn, serve, tmp_path, flag, protocol):
    (tmp_path / "block").write_bytes(BLOCK)
    upstream = spawn(need("node"), Path(__file__).with_name("bulk.mjs"), protocol, "block")
    port = upstream.wait_until(lambda: upstream.output.strip(), "it listens")
    proxy = serve(f"""
        [routes.bulk]
        upstream = "http://127.0.0.1:{port}"
        protocol = "{protocol}"
        auth = {{ type = "bearer", token = "made-up-bulk-token" }}
    """)

    def curl(*arguments):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return subprocess.Popen([need("curl"), "-sS", flag, *arguments], env=clean_environment(tmp_path), **pipes)

    # A request with no body first, so that the code which serves one is counted in the baseline.
    with curl("--fail", f"{proxy.url}/bulk/0") as empty:
        assert empty.wait() == 0
    before = memory(proxy, "VmRSS")

    expected = hashlib.sha256()
    with curl("-T", "-", f"{proxy.url}/bulk/up") as upload:
        for _ in range(1024):
            upload.stdin.write(BLOCK)
            expected.update(BLOCK)
        assert upload.communicate()[0].decode() == expected.hexdigest()

    with curl(f"{proxy.url}/bulk/1024") as download:
        # At first nothing is read, so the proxy must make the upstream wait.
        time.sleep(2)
        assert hashlib.file_digest(download.stdout, "sha256").hexdigest() == expected.hexdigest()

    added = memory(proxy, "VmHWM") - before
    print(f"added {added / MIB:.1f} MiB")
    assert added < 10 * MIB


def memory(child, measure):
    return int(re.search(rf"{measure}:\s*(\d+) kB", Path(f"/proc/{child.pid}/status").read_text())[1]) << 10
