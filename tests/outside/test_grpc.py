"""grpcio on both sides of the proxy. Messages are plain bytes, so no stubs are generated."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

TOKEN = "made-up-grpc-token"
DEADLINE = 60


class Service(grpc.GenericRpcHandler):
    def __init__(self):
        self.ended = threading.Event()

    def service(self, call):
        if dict(call.invocation_metadata).get("authorization") != f"Bearer {TOKEN}":
            return grpc.unary_unary_rpc_method_handler(
                lambda _, context: context.abort(grpc.StatusCode.UNAUTHENTICATED, "no token")
            )
        return {
            "/test.Echo/Once": grpc.unary_unary_rpc_method_handler(self.once),
            "/test.Echo/Refuse": grpc.unary_unary_rpc_method_handler(self.refuse),
            "/test.Echo/Join": grpc.stream_unary_rpc_method_handler(lambda parts, _: b"".join(parts)),
            "/test.Echo/Chat": grpc.stream_stream_rpc_method_handler(self.chat),
            "/test.Echo/Break": grpc.unary_stream_rpc_method_handler(self.break_off),
        }.get(call.method)

    def once(self, message, context):
        notes = [(name, value) for name, value in context.invocation_metadata() if name.startswith("note")]
        context.send_initial_metadata([("first", "head")])
        context.set_trailing_metadata(notes)
        return message

    def refuse(self, _, context):
        context.set_trailing_metadata([("why", "empty account")])
        context.abort(grpc.StatusCode.FAILED_PRECONDITION, "100% spent: ü")

    def chat(self, messages, context):
        context.add_callback(self.ended.set)
        for message in messages:
            yield message.upper()

    def break_off(self, message, context):
        yield message
        context.abort(grpc.StatusCode.DATA_LOSS, "half way")


class Setup:
    def __init__(self, tls, serve, certificate, cleanup):
        self.service = Service()
        self.server = grpc.server(ThreadPoolExecutor(8), [self.service])
        if tls:
            pair = (certificate.key.read_bytes(), certificate.cert.read_bytes())
            port = self.server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
            top = certificate.served
            upstream = f'upstream = "https://127.0.0.1:{port}"\ntls.ca = "{certificate.ca}"'
        else:
            port = self.server.add_insecure_port("127.0.0.1:0")
            top, upstream = "", f'upstream = "http://127.0.0.1:{port}"\nprotocol = "http2"'
        self.server.start()
        cleanup.callback(self.server.stop, None)
        proxy = serve(f'{top}\n[routes.rpc]\npath = "/"\n{upstream}\nauth = {{ type = "bearer", token = "{TOKEN}" }}')
        trust = grpc.ssl_channel_credentials(certificate.ca.read_bytes())
        channel = grpc.secure_channel(proxy.address(), trust) if tls else grpc.insecure_channel(proxy.address())
        self.channel = cleanup.enter_context(channel)


@pytest.fixture(params=["clear text", "TLS"])
def rpc(request, serve, certificate, cleanup):
    return Setup(request.param == "TLS", serve, certificate, cleanup)


def test_a_unary_call_keeps_its_metadata_and_trailers(rpc):
    notes = (("note", "one"), ("note", "two"), ("note-bin", b"\x00\xff"))
    message = bytes(range(256)) * 12_000
    reply, call = rpc.channel.unary_unary("/test.Echo/Once").with_call(message, DEADLINE, notes)
    assert reply == message
    assert ("first", "head") in call.initial_metadata()
    # Only the order among fields of one name has a meaning.
    assert tuple(sorted(call.trailing_metadata(), key=lambda field: field[0])) == notes


def test_a_compressed_message_passes(rpc):
    once = rpc.channel.unary_unary("/test.Echo/Once")
    assert once(b"a" * 100_000, DEADLINE, compression=grpc.Compression.Gzip) == b"a" * 100_000


def test_an_error_keeps_its_code_text_and_trailers(rpc):
    with pytest.raises(grpc.RpcError) as raised:
        rpc.channel.unary_unary("/test.Echo/Refuse")(b"", DEADLINE)
    assert (raised.value.code(), raised.value.details()) == (grpc.StatusCode.FAILED_PRECONDITION, "100% spent: ü")
    assert ("why", "empty account") in raised.value.trailing_metadata()


def test_an_error_after_a_message_arrives_after_it(rpc):
    replies = rpc.channel.unary_stream("/test.Echo/Break")(b"first", DEADLINE)
    assert next(replies) == b"first"
    with pytest.raises(grpc.RpcError) as raised:
        next(replies)
    assert raised.value.code() == grpc.StatusCode.DATA_LOSS


def test_a_stream_of_requests_arrives_whole(rpc):
    parts = [bytes([number]) * 10_000 for number in range(200)]
    assert rpc.channel.stream_unary("/test.Echo/Join")(iter(parts), DEADLINE) == b"".join(parts)


def test_each_side_of_a_conversation_waits_for_the_other(rpc):
    outbox = queue.Queue()
    replies = rpc.channel.stream_stream("/test.Echo/Chat")(iter(outbox.get, None), DEADLINE)
    for word in (b"one", b"two", b"three"):
        outbox.put(word)
        assert next(replies) == word.upper()
    outbox.put(None)
    assert list(replies) == []
    assert replies.code() == grpc.StatusCode.OK


def test_cancelling_a_call_reaches_the_server_and_spares_the_others(rpc):
    outboxes = queue.Queue(), queue.Queue()
    calls = [rpc.channel.stream_stream("/test.Echo/Chat")(iter(outbox.get, None)) for outbox in outboxes]
    for outbox, call in zip(outboxes, calls, strict=True):
        outbox.put(b"hello")
        assert next(call) == b"HELLO"
    calls[0].cancel()
    assert rpc.service.ended.wait(DEADLINE)
    outboxes[1].put(b"still here")
    assert next(calls[1]) == b"STILL HERE"
    for outbox in outboxes:
        outbox.put(None)


def test_many_calls_at_once_each_get_their_own_reply(rpc):
    once = rpc.channel.unary_unary("/test.Echo/Once")
    calls = {number: once.future(b"%d" % number, DEADLINE) for number in range(300)}
    assert all(call.result() == b"%d" % number for number, call in calls.items())


def test_a_server_that_is_down_is_unavailable(rpc):
    rpc.server.stop(None).wait()
    with pytest.raises(grpc.RpcError) as raised:
        rpc.channel.unary_unary("/test.Echo/Once")(b"", DEADLINE)
    assert raised.value.code() == grpc.StatusCode.UNAVAILABLE
