//! No request gets round a rule, out of the base path, or to another host.

use percent_encoding::percent_decode_str;

use super::guarded;
use crate::support::*;

#[test]
fn rules_match_methods_and_whole_segments_and_deny_wins() {
    let (proxy, upstream) =
        guarded("", "allow = ['GET /items/*', '/files/**']\ndeny = ['DELETE /files/**', '/items/own']");
    for (method, path, allowed) in [
        ("GET", "/items/1?next=/a/b", true),
        ("PUT", "/files/a/b", true),
        ("GET", "/files", true),
        ("POST", "/items/1", false),
        ("GET", "/items/1/parts", false),
        ("GET", "/items/1%2Fparts", false),
        ("GET", "/items/own", false),
        ("GET", "/filesystem", false),
        ("DELETE", "/files/a", false),
        ("delete", "/files/a", false),
        ("GET", "/", false),
    ] {
        let reply = proxy.call(method, &format!("/api{path}")).send();
        assert_eq!(reply.status, if allowed { 200 } else { 403 }, "{method} {path}");
    }
    assert_eq!(upstream.seen().len(), 3);
}

#[test]
fn a_deny_rule_matches_every_spelling() {
    let (proxy, upstream) = guarded("", "deny = ['/admin/keys', 'GET /export']");
    let spellings = r"/admin/keys /ADMIN/Keys /%61dmin/key%73 //admin///keys /admin/keys/ /admin%2Fkeys /admin%2fkeys
        /admin\keys /admin%5Ckeys /admin;a=1/keys /admin/keys;a /;/admin/keys /admin/keys?a /admin/keys#a /%2561dmin/keys";
    for path in spellings.split_whitespace() {
        assert_eq!(proxy.raw().get(&format!("/api{path}")).status, 403, "{path}");
    }
    // Servers answer HEAD by running their GET handler.
    proxy.call("HEAD", "/api/export").send().assert_status(403);
    assert!(upstream.seen().is_empty());
}

#[test]
fn an_allow_rule_must_hold_where_a_server_might_cut_the_path_short() {
    let (proxy, upstream) = guarded("", "allow = ['/users/*/avatar', '/files/*.pdf', '/search/*']");
    for path in "/users/1%3F/avatar /users/1%23/avatar /files/key%00.pdf /files/key%3F.pdf /files/key;.pdf".split(' ') {
        assert_eq!(proxy.raw().get(&format!("/api{path}")).status, 403, "{path}");
    }
    assert!(upstream.seen().is_empty());
    proxy.get("/api/search/why%3F").assert_status(200);
}

#[test]
fn a_path_too_large_to_judge_is_refused_by_a_route_with_rules() {
    let (proxy, _upstream) = guarded("", "deny = ['/admin']");
    for path in ["a".repeat(9000), "a%252F".repeat(300)] {
        assert_contains(&proxy.get(&format!("/api/{path}")).assert_own(403).text(), "256 segments");
    }
    proxy.get(&format!("/api/{}", "a/".repeat(200))).assert_status(200);
}

#[test]
fn a_method_override_does_not_get_round_a_rule() {
    for rules in ["deny = ['DELETE /**']", "allow = ['POST /**', 'PATCH /**']"] {
        let (proxy, upstream) = guarded("", rules);
        for name in ["X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override", "X_HTTP_Method_Override"] {
            for values in [&["DELETE"][..], &["delete"], &["PATCH", "DELETE"], &["PATCH, DELETE"]] {
                let call = values.iter().fold(proxy.call("POST", "/api/items"), |call, value| call.header(name, value));
                assert_eq!(call.send().status, 403, "{rules}; {name}: {values:?}");
            }
        }
        proxy.post("/api/items?_method=DELETE", "").assert_own(403);
        assert!(upstream.seen().is_empty());
        proxy.call("POST", "/api/items").header("X-HTTP-Method-Override", "PATCH").send().assert_status(200);
        assert_eq!(upstream.last().header("x-http-method-override"), "PATCH");
    }
}

#[test]
fn a_header_that_overrides_the_path_does_not_reach_the_upstream() {
    let (proxy, upstream) = guarded("", "deny = ['/admin/**']");
    for name in ["x-original-url", "x-rewrite-url"] {
        proxy.call("GET", "/api/items").header(name, "/base/admin").send().assert_status(200);
        assert_eq!(upstream.last().header(name), "", "{name}");
    }
}

#[test]
fn dot_segments_are_refused_plain_or_encoded() {
    let (proxy, upstream) = guarded("", "");
    for path in
        r"/.. /../x /a/./b /%2e%2E/x /.%2e/x /..%2fx /a%2F..%2F..%2Fx /..\x /..%5cx /..;a/x /%252e%252e/x".split(' ')
    {
        println!("{path}");
        proxy.raw().get(&format!("/api{path}")).assert_own(400);
    }
    assert!(upstream.seen().is_empty());
}

#[test]
fn harmless_odd_paths_pass_byte_for_byte() {
    let (proxy, upstream) = guarded("", "deny = ['/admin/**']");
    let paths = "/a..b /.well-known/x /v1...v2 /group%2Fproject //a//b/ /a;b=c /100%25 /%zz /a:b@c /%C3%a9 \
        /administrator /x/admin /x?p=../../admin";
    for path in paths.split(' ') {
        proxy.raw().get(&format!("/api{path}")).assert_status(200);
        assert_eq!(upstream.last().target, format!("/base{path}"));
    }
}

#[test]
fn nothing_in_a_request_chooses_the_upstreams_host() {
    let (upstream, other) = (Upstream::ok(), Listener::new());
    let proxy = Proxy::start(&(route("api", &upstream.url, "type = 'bearer', token = 'the-key'") + "path = '/'"));
    let host = other.url.trim_start_matches("http://");
    for target in [format!("//{host}/x"), format!("/@{host}/x"), format!("/\\{host}/x"), format!("/{}/x", other.url)] {
        proxy.raw().get(&target).assert_status(200);
    }
    proxy.call("GET", "/x").header("host", host).send().assert_status(200);
    proxy.raw().get(&format!("{}/x", other.url)).assert_own(403);
    proxy.raw().send(format!("CONNECT {host} HTTP/1.1\r\nHost: {host}\r\n\r\n")).head().assert_status(403);
    assert!(upstream.seen().iter().all(|request| request.url.starts_with(&format!("{}/", upstream.url))));
    other.assert_not_called();
}

#[test]
fn trace_is_refused_however_it_is_asked_for() {
    let (proxy, upstream) = guarded("", "");
    let calls = ["TRACE", "trace", "TRACK"].map(|method| proxy.call(method, "/api/x"));
    for call in calls.into_iter().chain([proxy.call("POST", "/api/x").header("x-http-method-override", "TRACE")]) {
        call.send().assert_own(403);
    }
    assert!(upstream.seen().is_empty());
}

#[test]
fn no_target_reaches_the_upstream_outside_the_base_path_or_against_a_deny_rule() {
    let (proxy, upstream) = guarded("", "deny = ['/admin/**', '/a/*/key']");
    let words: Vec<_> =
        "admin ADMIN %61dmin %2561dmin a a key K%45y base api x . .. %2e %2E%2e .%2e %252e".split(' ').collect();
    let joints: Vec<_> =
        r"/ / / / / / // %2f %2F %252f \ %5c ; ;x/ %3b ? # %3f %23 %00 %20 %".split(' ').chain([""]).collect();
    let starts =
        ["/api".to_owned(), "/api/".to_owned(), format!("{}/base", upstream.url), format!("{}/", upstream.url)];
    let (mut random, mut caller) = (fastrand::Rng::with_seed(1), proxy.raw());
    for _ in 0..6000 {
        let mut target = random.choice(&starts).unwrap().clone();
        for _ in 0..random.usize(1..5) {
            target.extend([*random.choice(&joints).unwrap(), *random.choice(&words).unwrap()]);
        }
        if caller.get(&target).header("connection") == "close" {
            caller = proxy.raw();
        }
    }
    let seen = upstream.seen();
    assert!(seen.len() > 500, "only {} requests were let through", seen.len());
    for request in seen {
        for reading in readings(request.path()) {
            let segments: Vec<&str> = reading.iter().map(String::as_str).collect();
            let forbidden = matches!(segments[..], ["base", "admin", ..] | ["base", "a", _, "key"]);
            assert!(segments.first() == Some(&"base") && !forbidden, "{} can be read as {segments:?}", request.target);
        }
    }
}

/// The segments that a server might take a path for, with each mix of the liberties that servers take.
fn readings(path: &str) -> impl Iterator<Item = Vec<String>> {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let drop_parameters =
        |text: &str| text.split('/').map(|segment| segment.split(';').next().unwrap()).collect::<Vec<_>>().join("/");
    (0..64).map(move |mix| {
        let liberties: [&dyn Fn(&str) -> String; 5] =
            [&drop_parameters, &decode, &decode, &|text| text.replace('\\', "/"), &drop_parameters];
        let taken = liberties.iter().enumerate().filter(|(bit, _)| mix >> bit & 1 == 1);
        let path = taken.fold(path.to_owned(), |path, (_, liberty)| liberty(&path));
        let mut segments = Vec::new();
        for segment in path.split('/') {
            // The last liberty is to decode each segment after splitting, as routers do.
            let segment = if mix & 0b100110 == 0b100000 { decode(segment) } else { segment.to_owned() };
            match segment.as_str() {
                "" | "." => {}
                ".." => drop(segments.pop()),
                _ => segments.push(segment.to_lowercase()),
            }
        }
        segments
    })
}
