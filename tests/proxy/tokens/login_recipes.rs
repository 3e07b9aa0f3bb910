//! Each key of a login recipe, against a server that hands out numbered sessions.

use std::sync::Mutex;

use super::gaps;
use crate::support::*;

const PASSWORD: &str = r#"p"ss &\wörd"#;
const LOGIN: &str = r#"
    [[recipes.own.login]]
    url = "{{ upstream }}/login"
    keep.session = "{{ reply.json('$.id') }}"
"#;

/// Takes only the latest session.
#[derive(Default)]
struct Sessions {
    latest: u32,
}

impl Vendor for Sessions {
    fn answer(&mut self, request: &Request) -> Reply {
        let id = |number| format!("session-{number}");
        match request.path() {
            "/login" | "/refresh" => {
                self.latest += 1;
                let (id, until) = (id(self.latest), unix_now() + 3);
                let iso = jiff::Timestamp::from_second(until).unwrap().to_string();
                let mut body = json!({ "id": id, "ttl": 2, "unix": until, "iso": iso });
                if request.path() == "/login" {
                    body["renewal"] = format!("renewal-{}", self.latest).into();
                }
                Reply::json(201, body).header("x-csrf", "a+csrf&value").header("set-cookie", "sid=a=b; Path=/")
            }
            _ if request.header("x-session") == id(self.latest) => Reply::ok(),
            _ => Reply::new(401, ""),
        }
    }
}

fn serve(server: &Upstream, recipe: &str) -> Proxy {
    let route = route("v", &server.url, &format!("type = 'own', password = '{PASSWORD}'"));
    let places = "headers.X-Session = \"{{ default(token.session, '') }}\"";
    Proxy::start(&format!("{route}[recipes.own]\nparams.password = 'secret'\n{places}\n{recipe}"))
}

/// A proxy whose recipe has logged in.
fn start(recipe: &str) -> (StandIn<Sessions>, Proxy) {
    let server = StandIn::start(Sessions::default());
    let proxy = serve(&server, recipe);
    proxy.get("/v/api").assert_status(200);
    (server, proxy)
}

fn login_with(keys: &str) -> Request {
    start(&format!("{LOGIN}{keys}")).0.calls("/login").remove(0)
}

fn end_session(server: &StandIn<Sessions>) {
    server.state().latest += 1;
}

#[test]
fn a_json_step_nests_escapes_and_keeps_types() {
    let login = login_with("json = { user = { password = '{{ password }}' }, days = '{{ 3 + 4 }}', as = ['a', true] }");
    assert_eq!([&login.method, &login.header("content-type")], ["POST", "application/json"]);
    assert_eq!(login.json(), json!({ "user": { "password": PASSWORD }, "days": 7, "as": ["a", true] }));
}

#[test]
fn a_form_step_escapes_its_values() {
    let login = login_with("form = { password = '{{ password }}', days = 7 }");
    assert_eq!(login.header("content-type"), "application/x-www-form-urlencoded");
    assert_eq!([login.form("password"), login.form("days")], [PASSWORD, "7"]);
}

#[test]
fn a_raw_step_sends_its_bytes_with_its_own_method_headers_and_query() {
    let keys =
        "method = 'PUT'\nheaders.Content-Type = 'text/xml'\nquery.p = '{{ password }}'\nraw = '<{{ password }}>'";
    let login = login_with(keys);
    assert_eq!([login.header("content-type"), login.query("p")], ["text/xml", PASSWORD]);
    assert_eq!([login.text(), login.method], [&format!("<{PASSWORD}>"), "PUT"]);
}

#[test]
fn later_steps_and_requests_use_what_earlier_steps_kept() {
    let (server, _proxy) = start(&format!(
        r#"headers.Cookie = "sid={{{{ token.sid }}}}"
        [[recipes.own.login]]
        url = "{{{{ upstream }}}}/login?step=1"
        method = "GET"
        query.more = "2"
        keep = {{ csrf = "{{{{ reply.header('X-CSRF') }}}}", sid = "{{{{ reply.cookie('sid') }}}}" }}
        {LOGIN}
        form.csrf = "{{{{ token.csrf }}}}""#
    ));
    let [first, second, call] = server.seen().try_into().ok().unwrap();
    assert_eq!([first.method, first.target], ["GET", "/login?step=1&more=2"]);
    assert_eq!([second.form("csrf"), call.header("cookie")], ["a+csrf&value", "sid=a=b"]);
}

#[test]
fn a_reply_that_lacks_a_kept_value_or_fails_verify_is_not_used() {
    for keys in ["keep.more = \"{{ reply.json('$.absent') }}\"", "verify = \"{{ reply.header('x-csrf') == 'other' }}\""]
    {
        let server = StandIn::start(Sessions::default());
        serve(&server, &format!("{LOGIN}{keys}")).get("/v/api").assert_own(503);
        assert_eq!(server.calls("/api").len(), 0);
    }
}

#[test]
fn an_expiry_is_read_as_seconds_unix_time_or_a_date() {
    at_once(3, |index| {
        let (key, field) = [("expires_in", "ttl"), ("expires_at", "unix"), ("expires_at", "iso")][index];
        let server = StandIn::start(Sessions::default());
        let _proxy = serve(&server, &format!("{LOGIN}{key} = \"{{{{ reply.json('$.{field}') }}}}\""));
        wait_for("a renewal", || server.calls("/login").len() >= 2);
        assert!(gaps(&server, "/login")[0] > 0.9);
    });
}

#[test]
fn a_session_with_no_expiry_lasts_until_it_is_rejected() {
    let (server, proxy) = start(LOGIN);
    throughout(1.5, || assert_eq!(server.calls("/login").len(), 1));
    end_session(&server);
    proxy.get("/v/api").assert_status(200);
}

#[test]
fn a_signed_step_carries_the_recipes_credential_over_its_own_request() {
    let sign =
        "headers.X-Sign = '{{ hex(hmac_sha256(password, concat(request.method, request.target, request.body))) }}'";
    let (server, proxy) = start(&format!("{sign}{LOGIN}signed = true\nquery.a = '1'\nraw = 'hello'"));
    end_session(&server);
    proxy.get("/v/api").assert_status(200);
    for login in server.calls("/login") {
        assert_eq!(login.header("x-sign"), hex::encode(hmac_sha256(PASSWORD, "POST/login?a=1hello")));
        assert_eq!(login.header("x-session"), "");
    }
}

#[test]
fn a_replay_is_signed_afresh_under_the_same_request_id() {
    let (server, proxy) =
        start(&format!("query = {{ nonce = '{{{{ nonce }}}}', id = '{{{{ request.id }}}}' }}{LOGIN}"));
    end_session(&server);
    proxy.get("/v/pay").assert_status(200);
    let [first, second] = server.calls("/pay").try_into().ok().unwrap();
    assert_eq!(first.query("id"), second.query("id"));
    assert!(first.query("nonce").parse::<u64>().unwrap() < second.query("nonce").parse().unwrap());
}

#[test]
fn refresh_comes_before_a_new_login_and_keeps_what_its_reply_omits() {
    let keep = "keep.renewal = \"{{ reply.json('$.renewal') }}\"\nexpires_in = 2\n";
    let refresh = LOGIN.replace("login", "refresh");
    let server = StandIn::start(Sessions::default());
    let _proxy = serve(&server, &format!("{LOGIN}{keep}{refresh}{keep}raw = '{{{{ token.renewal }}}}'"));
    wait_for("two refreshes", || server.calls("/refresh").len() >= 2);
    assert_eq!((server.calls("/refresh")[1].text(), server.calls("/login").len()), ("renewal-1".into(), 1));
}

#[test]
fn refresh_is_not_tried_past_its_own_expiry() {
    let refresh = LOGIN.replace("login", "refresh");
    let server = StandIn::start(Sessions::default());
    let _proxy = serve(&server, &format!("{LOGIN}expires_in = 3\nrefresh_expires_in = 1\n{refresh}"));
    wait_for("a second login", || server.calls("/login").len() >= 2);
    assert_eq!(server.calls("/refresh").len(), 0);
}

#[test]
fn a_live_session_is_logged_out_at_shutdown_or_when_its_route_goes() {
    let recipe = format!("{LOGIN}[[recipes.own.logout]]\nurl = '{{{{ upstream }}}}/logout'\nsigned = true");
    let (server, mut proxy) = start(&recipe);
    assert_eq!(proxy.stop(), Some(0));
    assert_eq!([server.last().header("x-session"), server.last().target], ["session-1", "/logout"]);

    let (server, proxy) = start(&recipe);
    proxy.configure(&route("other", &server.url, ""));
    wait_for("the logout", || server.calls("/logout").len() == 1);
}

#[test]
fn login_rate_allows_a_burst_and_then_holds_for_its_window() {
    let server = StandIn::start(Sessions::default());
    let proxy = serve(&server, &format!("login_rate = '3/m'{LOGIN}uses = 1"));
    for _ in 0..3 {
        proxy.get("/v/api");
    }
    assert_eq!(server.calls("/api").len(), 3);
    assert!(proxy.get("/v/api").assert_own(503).header("retry-after").parse::<u32>().unwrap() > 10);
    assert_eq!(server.calls("/login").len(), 3);
}

#[test]
fn rejected_can_look_into_a_200_and_other_bodies_pass_whole() {
    let (server, proxy) = start(&format!("rejected = \"{{{{ reply.json('$.code') == 1010 }}}}\"{LOGIN}"));
    for body in ["not JSON".into(), json!({ "code": 0 }).to_string(), "x".repeat(3 << 20)] {
        let sent = body.clone();
        server.intercept("/api", move |_| Reply::new(200, &sent));
        assert!(proxy.get("/v/api").text() == body);
    }
    assert_eq!(server.calls("/login").len(), 1);

    let codes = Mutex::new(vec![0, 1010]);
    server.intercept("/api", move |_| Reply::json(200, json!({ "code": codes.lock().unwrap().pop() })));
    assert_eq!((proxy.get("/v/api").json(), server.calls("/login").len()), (json!({ "code": 0 }), 2));
}

#[test]
fn rejected_never_holds_a_stream_back() {
    let (server, proxy) = start(&format!("rejected = \"{{{{ reply.json('$.code') == 1010 }}}}\"{LOGIN}"));
    let (reply, feed) = Reply::streamed(200);
    let reply = Mutex::new(Some(reply.header("content-type", "text/event-stream")));
    server.intercept("/events", move |_| reply.lock().unwrap().take().unwrap());
    feed.send("data: first\n\n");
    proxy.raw().send("GET /v/events HTTP/1.1\r\nHost: localhost\r\n\r\n").read_until("data: first");
}
