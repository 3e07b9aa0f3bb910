//! Configs, secrets and keys, saved in the ways that people save them.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::KeyPair;

use crate::support::*;

const SAVINGS: [fn(&str) -> Vec<u8>; 6] = [
    |text| text.trim_end().into(),
    |text| format!("{text}\n").into(),
    |text| crlf(text).into(),
    |text| format!("\u{feff}{}", crlf(text)).into(),
    |text| format!("\u{feff}{}", crlf(text)).encode_utf16().flat_map(u16::to_le_bytes).collect(),
    |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
];

fn crlf(text: &str) -> String {
    text.replace('\n', "\r\n")
}

fn pem(label: &str, der: &[u8]) -> String {
    let text = STANDARD.encode(der);
    let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

#[test]
fn includes_secrets_and_roots_mean_the_same_however_they_were_saved() {
    let ca = Ca::new();
    let upstream = Upstream::over(ca.transport(&["http/1.1"]), |_| Reply::ok());
    let recipe =
        "[recipes.own]\nparams.key = 'secret'\nlet.text = '''é\n{{ key }}'''\nheaders.X-Own = '{{ hex(text) }}'\n";
    let included = route("v", &upstream.url, "type = 'own', key = { file = 'key' }") + "tls.ca = 'ca.pem'\n" + recipe;
    for (index, save) in SAVINGS.iter().enumerate() {
        let launch = Proxy::with("include = ['v.toml']").file("v.toml", save(&included));
        let proxy = launch.file("key", save("the këy\n")).file("ca.pem", save(&ca.pem())).start();
        proxy.get("/v/x").assert_status(200);
        assert_eq!(upstream.last().header("x-own"), hex::encode("é\nthe këy"), "saving {index}");
    }
}

#[test]
fn a_mistake_is_found_at_the_same_place_however_the_config_was_saved() {
    let config = route("v", "http://127.0.0.1", "") + "timeuot = 5\n";
    for save in SAVINGS {
        assert_contains(&refusal(&Folder::with_config(save(&config))), "credlane.toml:3:1");
    }
}

#[test]
fn a_code_fence_copied_with_a_config_is_named() {
    let config = format!("```toml\n{}```\n", route("v", "http://127.0.0.1", ""));
    assert_contains(&refusal(&Folder::with_config(config)), "Markdown code fence");
}

#[test]
fn what_follows_a_secrets_line_is_dropped_and_unseen_characters_on_it_are_refused() {
    let upstream = Upstream::ok();
    let recipe = "[recipes.own]\nparams.key = 'secret'\nheaders.X-Own = '{{ hex(key) }}'";
    let config = |source| route("v", &upstream.url, &format!("type = 'own', key = {{ {source} }}")) + recipe;
    let from_file = Proxy::with(&config("file = 'key'")).file("key", "the key\r\n \t\r\n\r\n");
    for launch in [from_file, Proxy::with(&config("env = 'KEY'")).env("KEY", "the key\r\n")] {
        launch.start().get("/v/x").assert_status(200);
        assert_eq!(upstream.last().header("x-own"), hex::encode("the key"));
    }
    let folder = Folder::with_config(config("file = 'key'"));
    for saved in ["the key \r\n", "the key\t", " the key\n", "\nthe key\n", "the key\u{a0}", "the key\u{200b}\n"] {
        assert_contains(&refusal(folder.write("key", saved)), "starts or ends with a space");
    }
}

#[test]
fn indented_pem_is_read_and_der_is_named() {
    let ca = Ca::new();
    let (upstream, client) = (Upstream::over(ca.transport(&["http/1.1"]), |_| Reply::ok()), ca.issue(&["client"]));
    let config = route("v", &upstream.url, "") + "tls = { ca = 'all.pem', cert = 'client.pem', key = 'all.pem' }";
    let indented = |text: &str| text.lines().map(|line| format!("    {line} \n")).collect::<String>();
    let launch = Proxy::with(&config).file("all.pem", indented(&(ca.pem() + &client.key)));
    let proxy = launch.file("client.pem", indented(&client.cert)).start();
    proxy.get("/v/x").assert_status(200);
    assert_contains(&refusal(proxy.folder.write("client.pem", &client.der)), "DER or PKCS#12, not PEM");
}

#[test]
fn a_raw_file_keeps_every_byte() {
    let (upstream, bytes) = (Upstream::ok(), b"\xff\xfe\x00 key\r\n");
    let recipe = "[recipes.own]\nparams.key = 'secret'\nheaders.X-Own = '{{ hex(key) }}'";
    let config = route("v", &upstream.url, "type = 'own', key = { file = 'key', raw = true }") + recipe;
    Proxy::with(&config).file("key", bytes).start().get("/v/x").assert_status(200);
    assert_eq!(upstream.last().header("x-own"), hex::encode(bytes));
}

#[test]
fn keys_are_read_as_pkcs1_pkcs8_or_sec1_however_they_were_saved() {
    let (rsa, ec) = (
        KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap(),
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(),
    );
    // PKCS#8 is a header of this size around PKCS#1.
    let pkcs1 = pem("RSA PRIVATE KEY", &rsa.serialized_der()[26..]);
    let parsed = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, ec.serialized_der()).unwrap();
    let sec1 = pem("EC PRIVATE KEY", parsed.private_key().as_der().unwrap().as_ref());
    // `openssl ecparam -genkey` writes the curve's name first.
    let with_curve = pem("EC PARAMETERS", b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07") + &sec1;
    let keys = [
        ("RS256", &rsa, rsa.serialize_pem()),
        ("RS256", &rsa, pkcs1),
        ("ES256", &ec, ec.serialize_pem()),
        ("ES256", &ec, sec1),
        ("ES256", &ec, with_curve),
    ];
    for (algorithm, pair, text) in keys {
        let (upstream, folder, mut config) = (Upstream::ok(), Folder::new(), String::new());
        for (index, save) in SAVINGS.iter().enumerate() {
            folder.write(&format!("{index}.pem"), save(&text));
            let auth = format!("type = 'jwt', algorithm = '{algorithm}', key = {{ file = '{index}.pem' }}");
            config += &route(&format!("r{index}"), &upstream.url, &auth);
        }
        let proxy = Proxy::with(&config).folder(&folder).start();
        for index in 0..SAVINGS.len() {
            proxy.get(&format!("/r{index}")).assert_status(200);
            assert!(Jwt::verify(&upstream.last().bearer(), algorithm, pair.public_key_raw()).is_some());
        }
    }
}

#[test]
fn a_value_that_cannot_go_in_a_header_is_refused_by_its_source_and_not_its_content() {
    for setting in ["type = 'bearer', token", "type = 'header', name = 'X-Key', value", "type = 'enconvert', api_key"] {
        for (source, name) in [("{ file = 'pasted.txt' }", "pasted.txt"), ("{ env = 'PASTED' }", "PASTED")] {
            let folder = Folder::with_config(route("v", "http://127.0.0.1", &format!("{setting} = {source}")));
            let value = "first-half\nsecond-half";
            let outcome = Outcome::of(folder.write("pasted.txt", value).command(&["check"]).env("PASTED", value));
            assert_eq!(outcome.code, Some(1), "{setting}");
            assert_contains(&outcome.stderr, name);
            assert_contains(&outcome.stderr, "header");
            assert_lacks(&outcome.stderr, "-half");
        }
    }
}

#[test]
fn relative_paths_start_at_the_config_wherever_it_is_named_from() {
    let folder = Folder::new();
    folder.write("etc/proxy.toml", route("v", "http://127.0.0.1", "type = 'bearer', token = { file = 'token' }"));
    folder.write("token", "beside-the-shell");
    assert_eq!(folder.run(&["check", "-c", "etc/proxy.toml"]).code, Some(1));
    folder.write("etc/token", "beside-the-config");
    assert_eq!(folder.run(&["check", "-c", "etc/proxy.toml"]).code, Some(0));
    assert_eq!(Outcome::of(folder.command(&["check"]).env("CREDLANE_CONFIG", "etc/proxy.toml")).code, Some(0));
}
