//! What passes byte for byte, and the little that is changed on the way.

use crate::support::*;

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

struct Wire {
    upstream: Listener,
    proxy: Proxy,
}

impl Wire {
    /// `/api` leads to the upstream's `/v1`. `more` is added to the route.
    fn new(more: &str) -> Self {
        let upstream = Listener::new();
        let auth = "type = 'header', name = 'X-API-Key', value = 'the-fidelity-key'";
        let proxy = Proxy::start(&(route("api", &format!("{}/v1", upstream.url), auth) + more));
        Self { upstream, proxy }
    }

    /// Sends a request's head and answers it. Gives the head that the upstream saw, and the caller's connection.
    #[track_caller]
    fn exchange(&self, line: &str, headers: &str, reply: impl AsRef<[u8]>) -> (String, Raw) {
        let mut caller = self.proxy.raw();
        caller.send(format!("{line}\r\nHost: localhost:1234\r\n{headers}\r\n"));
        let (mut far, head) = self.upstream.request();
        far.send(reply);
        (head, caller)
    }

    #[track_caller]
    fn reply_with(&self, status: u16, header: &str) -> Response {
        let reply = format!("HTTP/1.1 {status} So\r\n{header}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
        self.exchange("GET /api/items/7 HTTP/1.1", "", reply).1.response()
    }
}

fn names(head: &str) -> Vec<&str> {
    let mut names: Vec<_> = head.lines().skip(1).filter_map(|line| Some(line.split_once(':')?.0)).collect();
    names.sort_unstable();
    names
}

#[test]
fn paths_and_queries_pass_byte_for_byte() {
    let wire = Wire::new("");
    for target in [
        "",
        "/",
        "?",
        "/a//b/",
        "/group%2Fproject/%7e%7E",
        "/a;v=1/@me:undo,x=(y)*!$&'+",
        "/...x/.hidden/a..b",
        "/caf%C3%A9%20au%20lait",
        "/q?b=2&a=1&a=1&&flag&empty=&plus=a+b%2B%20c",
        "/q?next=/a/../b?c&filter[x]={y}|z&broken=%zz%",
    ] {
        let (head, _) = wire.exchange(&format!("GET /api{target} HTTP/1.1"), "", OK);
        assert_eq!(head.lines().next().unwrap(), format!("GET /v1{target} HTTP/1.1"));
    }
}

#[test]
fn any_method_passes() {
    let wire = Wire::new("");
    for method in ["DELETE", "OPTIONS", "PATCH", "PROPFIND", "QUERY"] {
        assert_contains(&wire.exchange(&format!("{method} /api/x HTTP/1.1"), "", OK).0, &format!("{method} /v1/x "));
    }
}

#[test]
fn only_the_host_and_the_credential_are_added() {
    let wire = Wire::new("");
    let (head, _) = wire.exchange("GET /api/x HTTP/1.1", "Accept: */*\r\n", OK);
    assert_eq!(names(&head), ["Accept", "Host", "X-API-Key"]);
    assert_contains(&head, &format!("Host: {}\r\n", wire.upstream.url.trim_start_matches("http://")));
}

#[test]
fn an_empty_body_keeps_its_length() {
    let (head, _) = Wire::new("").exchange("POST /api/x HTTP/1.1", "Content-Length: 0\r\n", OK);
    assert_contains(&head, "Content-Length: 0\r\n");
}

#[test]
fn a_get_keeps_its_body() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&route("api", &upstream.url, ""));
    for framed in ["Content-Length: 2\r\n\r\n{}", "Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n"] {
        proxy.raw().send(format!("GET /api/search HTTP/1.1\r\nHost: localhost\r\n{framed}")).response();
        assert_eq!(upstream.last().text(), "{}", "{framed}");
    }
}

#[test]
fn hop_by_hop_headers_stop_here_both_ways() {
    let hop = "Connection: X-Hop, keep-alive\r\nConnection: x-other\r\nX-Hop: 1\r\nX-Other: 2\r\n\
        Keep-Alive: timeout=5\r\nProxy-Connection: keep-alive\r\nUpgrade: h2c\r\nX-Kept: 3\r\n";
    let reply = format!("HTTP/1.1 200 OK\r\n{hop}Proxy-Authenticate: Basic\r\nContent-Length: 0\r\n\r\n");
    let sent = format!("{hop}TE: gzip\r\nProxy-Authorization: Basic eDp5\r\n");
    let wire = Wire::new("");
    let (head, mut caller) = wire.exchange("GET /api/x HTTP/1.1", &sent, reply);
    assert_eq!(names(&head), ["Host", "X-API-Key", "X-Kept"]);
    let back = caller.response();
    assert_eq!(back.header("x-kept"), "3");
    for name in ["connection", "x-hop", "x-other", "keep-alive", "proxy-connection", "upgrade", "proxy-authenticate"] {
        assert_eq!(back.header(name), "", "{name}");
    }
}

#[test]
fn a_wish_for_trailers_is_passed_on_since_grpc_needs_it() {
    for (transport, protocol) in [(Transport::Http1, "http1"), (Transport::Http2, "http2")] {
        let upstream = Upstream::over(transport, |_| Reply::ok());
        let proxy = Proxy::start(&format!("{}protocol = '{protocol}'", route("api", &upstream.url, "")));
        proxy.call("POST", "/api/x").http2().header("te", "trailers").send();
        assert_eq!(upstream.last().header("te"), "trailers", "{protocol}");
    }
}

#[test]
fn alternative_services_are_not_advertised() {
    assert_eq!(Wire::new("").reply_with(200, r#"Alt-Svc: h3=":443""#).header("alt-svc"), "");
}

#[test]
fn naming_the_credential_in_connection_does_not_remove_it() {
    let (head, _) = Wire::new("").exchange("GET /api/x HTTP/1.1", "Connection: X-API-Key, Host\r\n", OK);
    assert_eq!(names(&head), ["Host", "X-API-Key"]);
}

#[test]
fn repeated_empty_and_non_ascii_headers_pass_as_they_are() {
    let fields = "X-Tag: b\r\nX-Tag: a, c\r\nX-Tag: b\r\n";
    let cookies = "Set-Cookie: a=1; Expires=Tue, 01 Jan 2030 00:00:00 GMT\r\nSet-Cookie: b=2\r\n";
    let odd = ["X-Name: Zoë\r\n", "X-Empty:"];
    let reply = format!("HTTP/1.1 200 OK\r\n{cookies}{}\r\nContent-Length: 0\r\n\r\n", odd.concat());
    let wire = Wire::new("");
    let (head, mut caller) = wire.exchange("GET /api/x HTTP/1.1", &format!("{fields}{}\r\n", odd.concat()), reply);
    let back = caller.read_until("\r\n\r\n");
    assert_contains(&head, fields);
    assert_contains(&back, cookies);
    for field in odd {
        assert_contains(&head, field);
        assert_contains(&back, field);
    }
}

#[test]
fn cookies_split_by_http2_are_joined_for_http1() {
    let upstream = Upstream::ok();
    let proxy = Proxy::start(&route("api", &upstream.url, ""));
    proxy.call("GET", "/api/x").http2().header("cookie", "a=1").header("cookie", "b=2").send();
    assert_eq!(upstream.last().header("cookie"), "a=1; b=2");
}

#[test]
fn header_names_keep_their_letter_case_towards_an_old_server() {
    let wire = Wire::new("headers.clientID = 'fixed'");
    let (head, _) = wire.exchange("POST /api/x HTTP/1.1", "SOAPAction: go\r\nx-lower: 1\r\nx-api-key: mine\r\n", OK);
    for line in ["\nSOAPAction: go\r", "\nx-lower: 1\r", "\nclientID: fixed\r", "\nX-API-Key: the-fidelity-key\r"] {
        assert_contains(&head, line);
    }
}

#[test]
fn a_compressed_body_passes_untouched() {
    // `printf hello | gzip -n`
    let gzip = b"\x1f\x8b\x08\0\0\0\0\0\0\x03\xcb\x48\xcd\xc9\xc9\x07\0\x86\xa6\x10\x36\x05\0\0\0";
    let upstream = Upstream::start(|request| Reply::new(200, &request.body).header("content-encoding", "gzip"));
    let proxy = Proxy::start(&route("api", &upstream.url, "type = 'bearer', token = 'the-fidelity-key'"));
    let call = proxy.call("POST", "/api/x").header("content-encoding", "gzip").header("accept-encoding", "gzip, br");
    let reply = call.body(gzip).send();
    assert_eq!(reply.body, gzip);
    assert_eq!((reply.header("content-encoding"), reply.header("content-length")), ("gzip".into(), "25".into()));
    assert_eq!(upstream.last().header("accept-encoding"), "gzip, br");
}

#[test]
fn replies_that_have_no_body_leave_the_connection_usable() {
    let wire = Wire::new("");
    for (method, status, length) in [("HEAD", 200, "5000"), ("HEAD", 404, "5000"), ("GET", 304, ""), ("GET", 204, "")] {
        let field = if length.is_empty() { String::new() } else { format!("Content-Length: {length}\r\n") };
        let reply = format!("HTTP/1.1 {status} So\r\n{field}Connection: close\r\n\r\n");
        let (_, mut caller) = wire.exchange(&format!("{method} /api/x HTTP/1.1"), "", reply);
        assert_eq!(caller.head().assert_status(status).header("content-length"), length, "{method} {status}");
        caller.get("/nowhere").assert_own(404);
    }
}

#[test]
fn an_old_servers_reply_that_ends_with_the_connection_arrives_whole() {
    let reply = "HTTP/1.0 299 Fine\r\nX-Folded: one\r\n two\r\n\r\nuntil the end";
    let wire = Wire::new("");
    let (_, mut caller) = wire.exchange("GET /api/x HTTP/1.1", "", reply);
    let back = caller.response();
    assert_eq!((back.status, back.version, back.text()), (299, http::Version::HTTP_11, "until the end".into()));
    assert_eq!(back.header("x-folded"), "one two");
}

#[test]
fn an_interim_reply_is_not_taken_for_the_answer() {
    let reply = format!("HTTP/1.1 103 Early Hints\r\nLink: </style.css>\r\n\r\n{OK}");
    Wire::new("").exchange("GET /api/x HTTP/1.1", "", reply).1.response().assert_status(200);
}

#[test]
fn a_reply_that_is_not_http_is_a_502() {
    let wire = Wire::new("");
    for reply in ["SSH-2.0-Server\r\n\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab"] {
        wire.exchange("POST /api/x HTTP/1.1", "", reply).1.response().assert_own(502);
    }
}

#[test]
fn a_request_with_two_framings_never_reaches_the_upstream_with_both() {
    let wire = Wire::new("");
    let (head, _) =
        wire.exchange("POST /api/x HTTP/1.1", "Content-Length: 4\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na", OK);
    assert_eq!(names(&head.to_lowercase()), ["host", "transfer-encoding", "x-api-key"]);

    let lengths = "POST /api/x HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab";
    wire.proxy.raw().send(lengths).response().assert_own(400);
    wire.upstream.assert_not_called();
}

#[test]
fn a_location_inside_the_upstream_leads_back_through_the_proxy() {
    let wire = Wire::new("");
    let origin = &wire.upstream.url;
    for (sent, expected) in [
        (format!("{origin}/v1/new?a=%2F#top"), "/api/new?a=%2F#top"),
        (format!("{origin}/v1"), "/api"),
        (format!("{origin}/v1?page=2"), "/api?page=2"),
        (format!("{}/v1/new", origin.trim_start_matches("http:")), "/api/new"),
        (format!("{}/v1/new", origin.to_uppercase()), "/api/new"),
        ("/v1/new".into(), "/api/new"),
    ] {
        for status in [201, 302] {
            let location =
                wire.reply_with(status, &format!("Location: {sent}")).assert_status(status).header("location");
            assert_eq!(location.trim_start_matches("http://localhost:1234"), expected, "{sent}");
        }
    }
    wire.upstream.assert_not_called();
}

#[test]
fn a_location_elsewhere_is_handed_over_and_not_followed() {
    let (wire, elsewhere) = (Wire::new(""), Listener::new());
    let origin = &wire.upstream.url;
    for sent in [format!("{}/v1/x", elsewhere.url), format!("{origin}/v10/x"), format!("{origin}0/v1/x"), "8".into()] {
        assert_eq!(wire.reply_with(307, &format!("Location: {sent}")).assert_status(307).header("location"), sent);
    }
    elsewhere.assert_not_called();
    wire.upstream.assert_not_called();
}

#[test]
fn a_path_outside_the_upstreams_base_cannot_lead_to_another_route() {
    let wire = Wire::new("");
    assert_eq!(wire.reply_with(302, "Location: /login").header("location"), format!("{}/login", wire.upstream.url));
}

#[test]
fn each_link_inside_the_upstream_leads_back_through_the_proxy() {
    let wire = Wire::new("");
    let links = |base: &str| {
        format!(
            r#"<{base}/items?ids=1,2>; rel="next"; title="a, b", <https://docs.example/v1/items>; rel="help", <{base}/items?page=9>; rel=last"#
        )
    };
    let sent = links(&format!("{}/v1", wire.upstream.url));
    let reply = wire.reply_with(200, &format!("Link: {sent}\r\nLink: {sent}"));
    let expected = links("http://localhost:1234/api");
    assert_eq!(reply.header("link"), format!("{expected}, {expected}"));
}
