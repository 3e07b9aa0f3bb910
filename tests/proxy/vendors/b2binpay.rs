use crate::support::*;

fn v2(vendor: &Upstream) -> String {
    let auth = format!("type = 'b2binpay-v2', login = '{}', password = '{}'", B2BinPay::LOGIN, B2BinPay::PASSWORD);
    route("v", &vendor.url, &auth)
}

fn v3() -> String {
    format!("type = 'b2binpay-v3', client_id = '{}', client_secret = '{}'", B2BinPay::LOGIN, B2BinPay::PASSWORD)
}

#[test]
fn v2_logs_in_once_and_then_lives_on_single_use_refresh_tokens() {
    let vendor = StandIn::start(B2BinPay::v2(3));
    let proxy = Proxy::start(&v2(&vendor));
    wait_for("two refreshes", || {
        proxy.get("/v/wallet/").assert_status(200);
        vendor.calls("/token/refresh/").len() >= 2
    });
    assert_eq!((vendor.calls("/token/").len(), vendor.state().refused_refreshes), (1, 0));
}

#[test]
fn v2_throws_away_a_login_whose_sign_is_wrong_or_missing() {
    let tamperings: [fn(&mut Value); 5] = [
        |reply| reply["meta"]["sign"] = "0".repeat(64).into(),
        |reply| reply["meta"]["sign"] = "".into(),
        |reply| reply["meta"]["time"] = "2030-01-01T00:00:00.000000Z".into(),
        |reply| reply["data"]["attributes"]["refresh"] = "somebody-elses-token".into(),
        |reply| reply["meta"] = json!({}),
    ];
    for tamper in tamperings {
        let vendor = StandIn::start(B2BinPay::v2(60));
        vendor.state().tamper = tamper;
        let proxy = Proxy::start(&v2(&vendor));
        proxy.get("/v/wallet/").assert_own(503);
        assert_eq!(vendor.last().path(), "/token/");
        assert_eq!((vendor.calls("/wallet/").len(), vendor.calls("/token/refresh/").len()), (0, 0));
    }
}

#[test]
fn v2_logs_in_again_and_raises_the_alarm_when_a_live_refresh_token_is_refused() {
    let vendor = StandIn::start(B2BinPay::v2(60));
    let proxy = Proxy::with(&v2(&vendor)).admin().start();
    proxy.get("/v/wallet/").assert_status(200);
    vendor.state().refresh.revoke_all();
    vendor.state().access.revoke_all();
    proxy.get("/v/wallet/").assert_status(200);
    assert_eq!((vendor.calls("/token/").len(), vendor.state().refused_refreshes), (2, 1));
    proxy.wait_for_log("suspicious");
    let metrics = proxy.admin("/metrics").text();
    assert!(metrics.lines().any(|line| line.contains("suspicious") && line.ends_with("} 1")), "{metrics}");
}

#[test]
fn v2_does_not_try_an_expired_refresh_token() {
    let mut vendor = B2BinPay::v2(3);
    vendor.refresh_lifetime = 1;
    let vendor = StandIn::start(vendor);
    let proxy = Proxy::start(&v2(&vendor));
    wait_for("a second login", || vendor.calls("/token/").len() >= 2);
    assert_eq!(vendor.calls("/token/refresh/").len(), 0);
    assert_lacks(&proxy.log(), "suspicious");
}

#[test]
fn v2_takes_a_400_as_a_refused_password_and_does_not_insist() {
    let vendor = StandIn::start(B2BinPay::v2(60));
    let proxy = Proxy::start(&v2(&vendor).replace("pässword", "wrong"));
    throughout(2.5, || _ = proxy.get("/v/wallet/").assert_own(503));
    assert_eq!(vendor.seen().len(), 1);
}

#[test]
fn token_calls_stay_under_the_vendors_limit_however_often_tokens_are_revoked() {
    for version in [2, 3] {
        let vendor = StandIn::start(if version == 2 { B2BinPay::v2(60) } else { B2BinPay::v3(60) });
        let proxy = Proxy::start(&if version == 2 { v2(&vendor) } else { route("v", &vendor.url, &v3()) });
        for _ in 0..20 {
            proxy.get("/v/wallet/");
            proxy.get("/v/wallet/");
            vendor.state().access.revoke_all();
        }
        assert_eq!(vendor.state().throttled, 0);
    }
}

#[test]
fn v3_logs_in_again_for_each_token() {
    let vendor = StandIn::start(B2BinPay::v3(3));
    let proxy = Proxy::start(&route("v", &vendor.url, &v3()));
    wait_for("a second login", || vendor.calls("/token/").len() >= 2);
    proxy.get("/v/wallet/").assert_status(200);
    assert_eq!(vendor.calls("/token/refresh/").len(), 0);
}

#[test]
fn v3_has_no_default_upstream() {
    assert_contains(&refusal(&Folder::with_config(format!("[routes.v]\nauth = {{ {} }}", v3()))), "upstream");
}
