use crate::support::*;

const CONVERT: &str = "/v/v1/convert/url-to-pdf";
const EXCHANGE: &str = "/v1/auth/token";
const REFRESH: &str = "/v1/auth/refresh";
const PAGE: &str = "http://localhost:3000";

fn start(vendor: &Upstream, auth: &str) -> Proxy {
    Proxy::start(&format!("origins = ['{PAGE}']\n{}", route("v", &vendor.url, auth)))
}

fn public() -> String {
    format!("type = 'enconvert-public', public_key = '{}', origin = '{}'", Enconvert::PUBLIC_KEY, Enconvert::ORIGIN)
}

fn call_from_a_page(proxy: &Proxy) -> Response {
    let call = proxy.call("POST", CONVERT).header("origin", PAGE).header("x-parent-origin", PAGE);
    call.header("authorization", "Bearer dummy").header("x-api-key", "pk_dummy").body("{}").send()
}

#[test]
fn the_private_key_goes_without_the_origin_or_bearer_that_would_spoil_it() {
    let vendor = StandIn::start(Enconvert::default());
    let proxy = start(&vendor, &format!("type = 'enconvert', api_key = '{}'", Enconvert::PRIVATE_KEY));
    call_from_a_page(&proxy).assert_status(200);
}

#[test]
fn calls_carry_the_token_and_the_configured_origin_but_no_key_or_cookie() {
    let vendor = StandIn::start(Enconvert::default());
    let proxy = start(&vendor, &public());
    assert_eq!(call_from_a_page(&proxy).assert_status(200).header("set-cookie"), "");
    assert_eq!(["x-api-key", "cookie"].map(|name| vendor.last().header(name)), ["", ""]);
}

#[test]
fn the_token_is_renewed_by_each_new_cookie() {
    let vendor = StandIn::start(Enconvert::with_lifetime(2));
    let proxy = start(&vendor, &public());
    wait_for("two refreshes", || vendor.calls(REFRESH).len() >= 2);
    proxy.get(CONVERT).assert_status(200);
    assert_eq!(vendor.calls(EXCHANGE).len(), 1);
}

#[test]
fn the_key_is_exchanged_again_however_the_refresh_fails() {
    for status in [401, 403, 404, 500] {
        let vendor = StandIn::start(Enconvert::default());
        let proxy = start(&vendor, &public());
        proxy.get(CONVERT).assert_status(200);
        vendor.intercept(REFRESH, move |_| Reply::new(status, "no"));
        vendor.state().tokens.revoke_all();
        proxy.post(CONVERT, "{}").assert_status(200);
        assert_eq!((vendor.calls(REFRESH).len(), vendor.calls(EXCHANGE).len()), (1, 2), "{status}");
    }
}

#[test]
fn a_token_with_no_stated_lifetime_lasts_an_hour() {
    let vendor = StandIn::start(Enconvert::default());
    let proxy = Proxy::with(&route("v", &vendor.url, &public())).admin().start();
    proxy.get(CONVERT).assert_status(200);
    let metrics = proxy.admin("/metrics").text();
    let gauge = metrics.lines().find(|line| line.starts_with("credlane_") && line.contains("expir")).unwrap();
    assert!((3500.0..=3600.0).contains(&gauge.rsplit(' ').next().unwrap().parse::<f64>().unwrap()), "{gauge}");
}

#[test]
fn the_application_cannot_fetch_a_token_or_cookie_of_its_own() {
    let vendor = StandIn::start(Enconvert::default());
    let proxy = start(&vendor, &public());
    for path in [EXCHANGE, REFRESH] {
        proxy.post(&format!("/v{path}"), "{}").assert_own(403);
    }
}

#[test]
fn an_origin_that_the_account_does_not_list_gets_no_token() {
    let vendor = StandIn::start(Enconvert::default());
    let proxy = start(&vendor, &public().replace("app.", "other."));
    assert_contains(&proxy.get(CONVERT).assert_own(503).text(), "403");
    assert_eq!(vendor.seen().len(), 1);
}
