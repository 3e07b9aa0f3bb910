"""CPU per request, p99 and memory beside nginx, HAProxy and Envoy. Exits 1 if a target is missed."""

import argparse
import hmac
import sys
import time
from pathlib import Path

from bed import SECRET, Bed, Figures, bed, call, free_port, median, ratio
from contestants import CONTESTANTS, Workload

WORKLOADS = {
    "bearer-plain": Workload("bearer, no TLS", "bearer", 1.0, tls=False),
    "bearer": Workload("bearer", "bearer", 1.0),
    "oauth2": Workload("OAuth 2, token cached", "oauth2", 0.33),
    "hmac-1k": Workload("HMAC, 1 KiB", "hmac", 1.0, body=1024),
    "hmac-64k": Workload("HMAC, 64 KiB", "hmac", 0.55, body=65536),
    "sigv4-1k": Workload("SigV4, 1 KiB", "sigv4", 0.30, body=1024),
}


def check_credential(bed: Bed, work: Workload, port: int) -> None:
    """No proxy is timed until it has shown that it does the job."""
    body, give_up = b"x" * work.body, time.monotonic() + 5
    while (echo := call(port, "/echo?a=1", body))[0] != 200 and time.monotonic() < give_up:
        time.sleep(0.1)
    authorization, expires, date = echo[1].split("|")
    mac = hmac.digest(SECRET.encode(), f"app\n{expires}\n{bed.origin()}/echo?a=1\n".encode() + body, "sha256")
    expected = {
        "hmac": f"Convert-HMAC-SHA256 Signature={mac.hex()}",
        "sigv4": f"AWS4-HMAC-SHA256 Credential=AKIDBENCH/{date[:8]}/us-east-1/execute-api/",
    }.get(work.scheme, f"Bearer {SECRET}")
    if not authorization.startswith(expected):
        raise RuntimeError(f"wrong credential: {echo}")


def compare(bed: Bed, work: Workload, rounds: int, seconds: int) -> dict[str, list[Figures]]:
    """Each contestant's rounds. They take turns, so that the machine's drift hits all alike."""
    runs: dict[str, list[Figures]] = {}
    for _ in range(rounds):
        for name, command_for in CONTESTANTS.items():
            if command := command_for(bed, work, port := free_port()):
                with bed.proxy(command, port) as proxy:
                    check_credential(bed, work, port)
                    runs.setdefault(name, []).append(bed.measure(proxy, seconds, body=work.body))
    return runs


def chart(results: dict[Workload, dict[str, Figures]]) -> str:
    """Bars of CPU per request, each workload to its own scale."""
    shapes, y = ['<text x="12" y="22" font-weight="bold">CPU per request, in µs (less is better)</text>'], 40
    for work, row in results.items():
        shapes.append(f'<text x="12" y="{y + 12}" font-weight="bold">{work.title}</text>')
        for name, figures in row.items():
            width = 380 * figures.cpu_us / max(each.cpu_us for each in row.values())
            colour = "#1f6feb" if name == "credlane" else "#afb8c1"
            shapes.append(f'<text x="252" y="{y + 12}" text-anchor="end">{name}</text>')
            shapes.append(f'<rect x="260" y="{y}" width="{width:.0f}" height="15" fill="{colour}"/>')
            shapes.append(f'<text x="{266 + width:.0f}" y="{y + 12}">{figures.cpu_us:.1f}</text>')
            y += 19
        y += 12
    start = f'<svg xmlns="http://www.w3.org/2000/svg" width="700" height="{y}" font-family="sans-serif" font-size="13">'
    return "\n".join([start, '<rect width="100%" height="100%" fill="white"/>', *shapes, "</svg>\n"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(unknown)}")
    results, missed = {}, False
    with bed() as the_bed, the_bed.upstream():
        for work in (WORKLOADS[name] for name in args.workloads or WORKLOADS):
            runs = compare(the_bed, work, args.rounds, args.seconds)
            row = results[work] = {name: median(rounds) for name, rounds in runs.items()}
            ratios = [ratio(runs["credlane"], rounds) for name, rounds in runs.items() if name != "credlane"]
            cpu, p99 = max(each.cpu_us for each in ratios), max(each.p99_ms for each in ratios)
            missed |= cpu > work.target or p99 > 1
            print(f"{work.title}: {cpu:.2f} of the best peer's CPU (target {work.target}), {p99:.2f} of the best p99")
            for name, got in row.items():
                cost = f"{got.cpu_us:7.1f} µs {got.per_second:8.0f} a second"
                print(f"  {name:9}{cost}  p99 {got.p99_ms:6.2f} ms {got.peak_mib:6.1f} MiB", flush=True)
    if args.chart:
        args.chart.write_text(chart(results))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
