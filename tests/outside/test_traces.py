"""OpenTelemetry traces, decoded with the official protobuf definitions."""

import gzip
import threading

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from harness import Reply, wait_for

TRACE, PARENT = "1f" * 16, "2e" * 8
TRACEPARENT = f"00-{TRACE}-{PARENT}-01"
SECRET = "the-upstreams-secret"


@pytest.fixture
def upstream(server):
    return server()


@pytest.fixture
def collector(server):
    return server(lambda _: Reply(200))


@pytest.fixture
def traced(serve, upstream, collector):
    """`traced(SDK_DISABLED="true")` gives a proxy that sends its spans to `collector`, with more `OTEL_` variables."""
    config = f"""
        routes.dead.upstream = "http://127.0.0.1:1"
        routes.api = {{ upstream = "{upstream.url}", auth = "key" }}
        credentials.key = {{ type = "query", name = "key", value = "{SECRET}" }}
    """

    def start(**settings):
        settings = {"EXPORTER_OTLP_ENDPOINT": collector.url, "BSP_SCHEDULE_DELAY": 50} | settings
        return serve(config, env={f"OTEL_{name}": value for name, value in settings.items()})

    return start


def batches(collector):
    for request in collector.requests:
        assert (request.path, request.headers["Content-Type"]) == ("/v1/traces", "application/x-protobuf")
        body = gzip.decompress(request.body) if request.headers["Content-Encoding"] == "gzip" else request.body
        yield from ExportTraceServiceRequest.FromString(body).resource_spans


def spans(collector):
    return [span for batch in batches(collector) for scope in batch.scope_spans for span in scope.spans]


def attributes(owner):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in owner.attributes}


def test_a_span_links_the_callers_trace_to_the_upstream_and_holds_nothing_private(traced, upstream, collector):
    traced().get("/api/items?card=private", headers={"traceparent": TRACEPARENT, "tracestate": "a=1"})
    [span] = wait_for(lambda: spans(collector))

    assert (span.name, span.kind) == ("GET api", span.SPAN_KIND_SERVER)
    assert (span.trace_id.hex(), span.parent_span_id.hex()) == (TRACE, PARENT)
    assert upstream.requests[0].headers.get_all("traceparent") == [f"00-{TRACE}-{span.span_id.hex()}-01"]
    assert upstream.requests[0].headers.get_all("tracestate") == ["a=1"]
    assert attributes(span) == {
        "http.request.method": "GET",
        "http.response.status_code": 200,
        "url.path": "/api/items",
        "client.address": "127.0.0.1",
        "credlane.route": "api",
        "credlane.credential": "key",
        "credlane.attempts": 1,
    }
    assert attributes(next(batches(collector)).resource)["service.name"] == "credlane"
    assert b"private" not in collector.requests[0].body
    assert SECRET.encode() not in collector.requests[0].body


def test_a_failure_marks_its_span_and_the_last_spans_leave_at_exit(traced, collector):
    proxy = traced(BSP_SCHEDULE_DELAY=3_600_000)
    reply = proxy.get("/dead/", headers={"traceparent": "nonsense"})
    assert proxy.stop() == 0
    [span] = spans(collector)
    assert (span.status.code, span.parent_span_id) == (span.status.STATUS_CODE_ERROR, b"")
    assert f"error={attributes(span)['error.type']}" in reply.headers["Proxy-Status"]


def test_the_standard_variables_are_obeyed(traced, server, upstream, certificate):
    secure = server(lambda _: Reply(200), tls=certificate)
    proxy = traced(
        EXPORTER_OTLP_TRACES_ENDPOINT=f"{secure.url}/v1/traces",
        EXPORTER_OTLP_CERTIFICATE=certificate.ca,
        EXPORTER_OTLP_HEADERS="x-api-key=collector-key",
        EXPORTER_OTLP_COMPRESSION="gzip",
        SERVICE_NAME="egress",
        RESOURCE_ATTRIBUTES="team=billing",
        PROPAGATORS="none",
    )
    proxy.get("/api/")
    wait_for(lambda: spans(secure))
    resource, headers = attributes(next(batches(secure)).resource), secure.requests[0].headers
    assert (resource["service.name"], resource["team"]) == ("egress", "billing")
    assert (headers["x-api-key"], headers["Content-Encoding"]) == ("collector-key", "gzip")
    assert "traceparent" not in upstream.requests[0].headers


def test_only_sampled_requests_are_sent(traced, upstream, collector):
    proxy = traced(TRACES_SAMPLER="parentbased_always_off")
    proxy.get("/api/unsampled")
    proxy.get("/api/sampled", headers={"traceparent": TRACEPARENT})
    proxy.stop()
    assert [attributes(span)["url.path"] for span in spans(collector)] == ["/api/sampled"]
    assert upstream.requests[0].headers["traceparent"].endswith("-00")
    assert "tracestate" not in upstream.requests[0].headers


@pytest.mark.parametrize(
    ("setting", "value", "warning"),
    [
        ("EXPORTER_OTLP_ENDPOINT", "", None),
        ("SDK_DISABLED", "true", None),
        ("TRACES_EXPORTER", "none", None),
        ("EXPORTER_OTLP_PROTOCOL", "grpc", "must be http/protobuf"),
        ("EXPORTER_OTLP_ENDPOINT", "http://me:hunter2@127.0.0.1:1", "user name or password"),
        ("EXPORTER_OTLP_CERTIFICATE", "missing.pem", "No such file"),
    ],
)
def test_with_traces_off_the_callers_header_passes_untouched(traced, upstream, collector, setting, value, warning):
    proxy = traced(**{setting: value})
    proxy.get("/api/", headers={"traceparent": TRACEPARENT})
    proxy.stop()
    assert upstream.requests[0].headers["traceparent"] == TRACEPARENT
    assert not collector.requests
    assert [warning in line["reason"] for line in proxy.logs("traces are off")] == ([True] if warning else [])
    assert "hunter2" not in proxy.output


def test_an_outage_of_the_collector_is_logged_once(traced, collector):
    collector.handler = lambda _: Reply(400)
    proxy = traced()
    wait_for(lambda: proxy.get("/api/").ok and len(collector.requests) >= 3)
    collector.handler = lambda _: Reply(200)
    wait_for(lambda: proxy.get("/api/").ok and proxy.logs("traces are being sent again"))
    assert len(proxy.logs("traces cannot be sent")) == 1


def test_a_silent_collector_holds_up_neither_requests_nor_the_exit(traced, collector, cleanup):
    released = threading.Event()
    cleanup.callback(released.set)
    collector.handler = lambda _: released.wait() and Reply(200)
    proxy = traced(EXPORTER_OTLP_TIMEOUT=3_600_000, BSP_MAX_QUEUE_SIZE=4)
    wait_for(lambda: proxy.get("/api/").ok and collector.requests)
    assert all(proxy.get("/api/").ok for _ in range(20))
    assert proxy.stop(grace=30) == 0
