"""Rewrites layout.txt: the functions that credlane runs, as callgrind sees them in a binary that has its symbols."""

import argparse
import collections
import re
import subprocess
from pathlib import Path

from bed import BINARY, Bed, bed, call, free_port
from contestants import Workload, credlane_route, credlane_serving
from peers import WORKLOADS

REQUESTS = 200
HEADING = """\
# The functions that serve a request, then those that a start and a first request run, in the order in which
# build.rs links them. Written by `benches/run layout`; a name that has gone out of date does no harm.
"""


def calls_made(bed: Bed, work: Workload) -> collections.Counter[str]:
    port, admin, output = free_port(), free_port(), bed.folder / "calls"
    config = credlane_route(bed, work.scheme, tls=work.tls)
    callgrind = f"valgrind --tool=callgrind --demangle=no --compress-strings=no --callgrind-out-file={output}".split()
    with bed.proxy(callgrind + credlane_serving(bed, config, port, access_log=True, admin=admin), port) as proxy:
        if any(call(port, "/bench/x?a=1", b"x" * work.body)[0] != 200 for _ in range(REQUESTS)):
            raise RuntimeError("a request failed")
        call(admin, "/readyz")
        subprocess.run(["callgrind_control", "--dump", str(proxy.child.pid)], check=True, capture_output=True)
    counts: collections.Counter[str] = collections.Counter()
    for name, count in re.findall(r"^cfn=([^'\n]*).*\ncalls=(\d+)", output.with_suffix(".1").read_text(), re.MULTILINE):
        counts[name] += int(count)
    return counts


def pattern(symbol: str) -> str:
    """Without what changes from build to build: the hashes in both of Rust's manglings, and aws-lc's version."""
    symbol = re.sub(r"17h[0-9a-f]{16}E.*", "17h*", symbol)
    return re.sub(r"Cs[0-9A-Za-z]+_", "Cs*_", re.sub(r"^aws_lc_\d+_\d+_\d+_", "aws_lc_*_", symbol))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    own = set(subprocess.check_output(["nm", "--defined-only", "--just-symbols", BINARY], text=True).split())
    if not own:
        raise RuntimeError(f"{BINARY} has no symbols")
    with bed() as the_bed, the_bed.upstream():
        runs = [calls_made(the_bed, WORKLOADS[name]) for name in ("bearer", "oauth2", "hmac-1k", "sigv4-1k")]
    busy = {name for run in runs for name, count in run.items() if count >= REQUESTS}
    groups = [sorted(map(pattern, own.intersection(group))) for group in (busy, *runs)]
    names = dict.fromkeys(name for group in groups for name in group)
    Path("layout.txt").write_text(HEADING + "".join(f"{name}\n" for name in names))


if __name__ == "__main__":
    main()
