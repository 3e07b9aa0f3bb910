use crate::support::*;

fn signing(secret: &str) -> String {
    format!("type = 'convert-hmac', application_id = '{}', secret = '{secret}'", Convert::ID)
}

#[test]
fn the_signature_covers_the_upstreams_url_and_the_bytes_sent() {
    let ca = Ca::new();
    let binary: Vec<u8> = (0..=255).cycle().take(300_000).collect();
    for protocol in ["http/1.1", "h2"] {
        let vendor = StandIn::over(ca.transport(&[protocol]), Convert::Signature);
        let config = route("v", &format!("{}/api/v2", vendor.url), &signing(Convert::SECRET)) + "tls.ca = 'ca.pem'";
        let proxy = Proxy::with(&config).file("ca.pem", ca.pem()).start();
        let bodies =
            [("GET", &b""[..]), ("GET", b"{}"), ("POST", b""), ("PUT", "é \r\n".as_bytes()), ("POST", &binary)];
        for (method, body) in bodies {
            let call = proxy.call(method, "/v/accounts/a%2Fb?z=1&include%5b%5d=a+b%20c").header("expires", "1");
            call.header("convert-application-id", "mine").body(body).send().assert_status(200);
            assert_eq!(vendor.last().target, "/api/v2/accounts/a%2Fb?z=1&include%5b%5d=a+b%20c");
            assert!(vendor.last().body == body);
        }
    }
}

#[test]
fn a_signature_lasts_a_minute_unless_told_otherwise() {
    for (setting, seconds) in [("", 60), (", ttl = 200", 200)] {
        let vendor = StandIn::start(Convert::Signature);
        let proxy = Proxy::start(&route("v", &vendor.url, &(signing(Convert::SECRET) + setting)));
        let before = unix_now();
        proxy.get("/v/accounts").assert_status(200);
        let expires: i64 = vendor.last().header("expires").parse().unwrap();
        assert!((before..=unix_now()).contains(&(expires - seconds)));
    }
}

#[test]
fn a_signature_by_another_secret_is_refused() {
    let vendor = StandIn::start(Convert::Signature);
    Proxy::start(&route("v", &vendor.url, &signing("another-secret"))).get("/v/accounts").assert_status(401);
}

#[test]
fn a_secret_key_is_sent_beside_its_id_unencoded() {
    let vendor = StandIn::start(Convert::Key);
    let auth = format!("type = 'convert-key', key_id = '{}', key_secret = '{}'", Convert::ID, Convert::SECRET);
    Proxy::start(&route("v", &vendor.url, &auth)).get("/v/accounts").assert_status(200);
}
