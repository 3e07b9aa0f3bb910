use std::collections::HashSet;

use crate::support::*;

const SCHEMES: [Scheme; 6] = [Scheme::Bearer, Scheme::Secret, Scheme::Basic, Scheme::Issued, Scheme::Aes, Scheme::Jwt];

fn auth(scheme: Scheme) -> String {
    let (key, secret) = (ConvertApi::API_KEY, ConvertApi::SECRET);
    match scheme {
        Scheme::Bearer => format!("type = 'convertapi', token = '{}'", ConvertApi::TOKEN),
        Scheme::Secret => format!("type = 'convertapi-secret', secret = '{secret}'"),
        Scheme::Basic => format!("type = 'convertapi-basic', api_key = '{key}', secret = '{secret}'"),
        Scheme::Issued => format!("type = 'convertapi-token', secret = '{secret}'"),
        Scheme::Aes => format!("type = 'convertapi-aes', api_key = '{key}', secret = '{secret}'"),
        Scheme::Jwt => format!("type = 'convertapi-jwt', api_key = {key}, secret = '{secret}'"),
    }
}

fn start(scheme: Scheme, more: &str) -> (StandIn<ConvertApi>, Proxy) {
    let vendor = StandIn::start(ConvertApi::new(scheme));
    let proxy = Proxy::start(&route("v", &vendor.url, &(auth(scheme) + more)));
    (vendor, proxy)
}

#[test]
fn every_scheme_is_accepted_with_nothing_of_the_callers_own_left() {
    for scheme in SCHEMES {
        let (vendor, proxy) = start(scheme, "");
        for _ in 0..3 {
            let target = "/v/convert/docx/to/pdf?SECRET=dummy&StoreFile=true&token=dummy&apiKey=dummy&Token=dummy";
            proxy.call("POST", target).header("authorization", "Bearer dummy").body("file").send().assert_status(200);
            let sent = vendor.last();
            assert_eq!((sent.query("StoreFile"), sent.text()), ("true".into(), "file".into()));
            assert_lacks(&format!("{} {:?}", sent.target, sent.headers), "dummy");
        }
        assert_eq!(vendor.calls("/convert/docx/to/pdf").len(), 3, "{scheme:?}");
    }
}

#[test]
fn a_wrong_secret_is_not_accepted() {
    for scheme in SCHEMES {
        let vendor = StandIn::start(ConvertApi::new(scheme));
        let proxy = Proxy::start(&route("v", &vendor.url, &auth(scheme).replace("'demo", "'DEMO")));
        // Without a login there is only the vendor to refuse it.
        proxy.get("/v/convert").assert_status(if matches!(scheme, Scheme::Issued) { 503 } else { 401 });
    }
}

#[test]
fn the_endpoints_that_hand_out_credentials_are_denied() {
    for scheme in SCHEMES {
        let (_vendor, proxy) = start(scheme, "");
        for call in ["GET /user", "GET /USER", "GET /user/", "GET /%75ser", "POST /Token/create", "DELETE /token/a"] {
            let (method, path) = call.split_once(' ').unwrap();
            proxy.call(method, &format!("/v{path}")).send().assert_own(403);
        }
    }
}

#[test]
fn a_self_made_token_is_new_each_time_and_good_for_one_use_and_an_hour() {
    for scheme in [Scheme::Aes, Scheme::Jwt] {
        let (vendor, proxy) = start(scheme, "");
        let before = unix_now();
        assert_eq!(at_once(20, |_| proxy.get("/v/convert").status), [200; 20]);
        let made = vendor.state().self_made.clone();
        assert_eq!(made.iter().map(|token| &token.id).collect::<HashSet<_>>().len(), 20);
        assert_eq!((made[0].request_count, made[0].user_ip.as_str()), (1, ""));
        assert!((before..=unix_now()).contains(&(made[0].valid_until - 3600)), "{made:?}");
    }
}

#[test]
fn a_self_made_token_carries_the_configured_limits() {
    for scheme in [Scheme::Aes, Scheme::Jwt] {
        let (vendor, proxy) = start(scheme, ", lifetime = 120, request_count = 5, user_ip = '127.0.0.1'");
        let before = unix_now();
        proxy.get("/v/convert").assert_status(200);
        let made = vendor.state().self_made[0].clone();
        assert_eq!((made.request_count, made.user_ip.as_str()), (5, "127.0.0.1"));
        assert!((before..=unix_now()).contains(&(made.valid_until - 120)), "{made:?}");
    }
}

#[test]
fn the_aes_secret_may_have_any_of_the_three_key_lengths() {
    for secret in ["twenty-four-bytes-secret", "a-secret-of-all-thirty-two-bytes"] {
        let vendor = StandIn::start(ConvertApi::new(Scheme::Aes));
        vendor.state().secret = secret;
        let proxy = Proxy::start(&route("v", &vendor.url, &auth(Scheme::Aes).replace(ConvertApi::SECRET, secret)));
        proxy.get("/v/convert").assert_status(200);
    }
}

#[test]
fn an_aes_secret_of_another_length_is_refused_at_load() {
    let auth = auth(Scheme::Aes).replace(ConvertApi::SECRET, "seventeen-bytes-x");
    let refusal = refusal(&Folder::with_config(route("v", "http://127.0.0.1", &auth)));
    assert_contains(&refusal, "16, 24 or 32");
    assert_lacks(&refusal, "seventeen-bytes-x");
}

#[test]
fn tokens_are_asked_for_with_the_documented_defaults() {
    let (vendor, proxy) = start(Scheme::Issued, "");
    proxy.get("/v/convert").assert_status(200);
    let asked = &vendor.calls("/token/create")[0];
    assert_eq!(["RequestCount", "Lifetime", "Count"].map(|name| asked.query(name)), ["1000", "3600", "1"]);
}

#[test]
fn every_use_of_a_batch_is_spent_and_none_twice() {
    let (vendor, proxy) = start(Scheme::Issued, ", request_count = 3, count = 4");
    assert_eq!(at_once(60, |_| proxy.get("/v/convert").status), [200; 60]);
    assert_eq!(vendor.calls("/convert").len(), 60, "a spent token was sent");
    assert!(vendor.calls("/token/create").len() <= 6, "five batches and one to spare are enough");
}

#[test]
fn more_tokens_are_fetched_before_the_last_runs_out() {
    let (vendor, proxy) = start(Scheme::Issued, ", request_count = 20");
    for _ in 0..19 {
        proxy.get("/v/convert").assert_status(200);
    }
    wait_for("a second batch", || vendor.calls("/token/create").len() == 2);
}

#[test]
fn an_issued_token_is_replaced_before_its_time_is_up() {
    let (vendor, proxy) = start(Scheme::Issued, ", lifetime = 3");
    wait_for("a second batch", || vendor.calls("/token/create").len() >= 2);
    proxy.get("/v/convert").assert_status(200);
}

#[test]
fn live_tokens_are_cancelled_at_shutdown() {
    let (vendor, mut proxy) = start(Scheme::Issued, ", count = 3");
    proxy.get("/v/convert").assert_status(200);
    assert_eq!(vendor.state().issued.live().len(), 3);
    assert_eq!(proxy.stop(), Some(0));
    assert_eq!(vendor.state().issued.live(), [""; 0]);
}

#[test]
fn only_the_codes_that_a_new_token_can_cure_fetch_one() {
    let curable = [(401, 4011), (401, 4012), (404, 4041), (400, 4042)];
    let incurable = [(401, 4010), (401, 4013), (401, 4014), (403, 4015), (404, 4044), (503, 4011), (200, 4011)];
    for (status, code) in curable.into_iter().chain(incurable) {
        let (vendor, proxy) = start(Scheme::Issued, "");
        vendor.intercept("/convert", move |_| Reply::json(status, json!({ "Code": code, "Message": "No" })));
        assert_eq!(proxy.post("/v/convert", "file").assert_status(status).json()["Code"], code);
        let calls = if curable.contains(&(status, code)) { 2 } else { 1 };
        assert_eq!((vendor.calls("/convert").len(), vendor.calls("/token/create").len()), (calls, calls), "{code}");
    }
}
