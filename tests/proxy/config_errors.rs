//! What a config's author is told. The snapshots pin the wording; the assertions pin what it must hold.

use std::fs;

use insta::assert_snapshot;

use crate::support::*;

const ROUTE: &str = "[routes.v]\nupstream = \"http://127.0.0.1\"\n";

/// The report on `config`, which must point at each of `lines`.
#[track_caller]
fn report(config: &str, lines: &[usize]) -> String {
    let report = refusal(&Folder::with_config(config));
    for line in lines {
        assert_contains(&report, &format!("credlane.toml:{line}:"));
    }
    report
}

fn with_recipe(lines: &str) -> String {
    format!("{ROUTE}auth.type = \"own\"\n[recipes.own]\n{lines}\n")
}

#[test]
fn all_the_mistakes_in_a_file_are_shown_at_once() {
    let config = r#"listn = "127.0.0.1:8080"
workers = "two"

[routes.billing]
upstream = "ftp://127.0.0.1"
timeout = "5 parsecs"
auth.type = "beerer"

[routes.search]
upstream = "http://127.0.0.1"
max_body = -1
rate_limit = "fast"
auth.type = "basic"
auth.username = "me"
auth.pasword = "correct-horse"

[routes.mail]
upstream = "http://127.0.0.1"
auth = "shard"

[credentials.shared]
type = "bearer"
token = { env = "MAIL_TOKEN" }
"#;
    let report = report(config, &[1, 2, 5, 6, 7, 11, 12, 15, 19, 23]);
    for nearest in ["`listen`", "`bearer`", "`password`", "`shared`"] {
        assert_contains(&report, nearest);
    }
    assert_snapshot!(report);
}

#[test]
fn a_misspelt_key_is_one_mistake() {
    let oauth2 = |keys| format!("{ROUTE}auth = {{ type = 'oauth2', client_id = 'a', {keys} }}");
    for config in [
        oauth2("token_url = 'http://127.0.0.1', client_secrte = 'b'"),
        oauth2("isuer = 'http://127.0.0.1', client_secret = 'b'"),
        ROUTE.replace("upstream", "upstrem"),
    ] {
        let report = report(&config, &[]);
        assert_contains(&report, "did you mean");
        assert_eq!(report.matches("error:").count(), 1, "{report}");
    }
}

#[test]
fn mistakes_in_templates_are_shown_where_they_are() {
    let recipe = r#"params.secret = { default = "x" }
let.a = "{{ hex(hmac_sha265(secret, request.body)) }}"
let.b = "{{ request.methd }}\n{{ secert }}"
let.c = "{{ hmac_sha256(secret) }}"
let.d = "{{ now.unix + }}"
let.e = "{{ now.unix"
headers.X-Token = "{{ token.access }}"
headers.X-Status = "{{ reply.status }}""#;
    let report = report(&with_recipe(recipe), &[6, 7, 8, 9, 10, 11, 12]);
    assert_contains(&report, "credlane.toml:6:17");
    assert_contains(&report, "`hmac_sha256`");
    assert_snapshot!(report);
}

#[test]
fn a_syntax_error_shows_its_line_with_the_secret_masked() {
    assert_snapshot!(report(&format!("{ROUTE}auth = {{ type = \"bearer\" token = \"correct-horse\" }}\n"), &[3]));
}

#[test]
fn a_literal_secret_is_never_quoted_however_its_line_is_wrong() {
    for lines in [
        "auth = { type = 'bearer', token = 'correct-horse', tokn = 1 }",
        "auth = { type = 'beerer', token = 'correct-horse' }",
        "auth = { type = 'bearer', tokn = 'correct-horse' }",
        "auth = { type = 'bearer', token = ['correct-horse'] }",
        "auth = { type = 'bearer', token = { value = 'correct-horse' } }",
        "auth = { type = 'bearer', token = \"correct\\nhorse\" }",
        "auth = { type = 'convertapi-aes', api_key = '1', secret = 'correct-horse' }",
        "auth = { type = 'jwt', algorithm = 'RS256', key = '''\ncorrect\nhorse\n''' }",
        "auht = { type = 'bearer', token = 'correct-horse' }",
        "token = 'correct-horse'",
        "auth = 'correct-horse'",
        "auth = { type = 'basic', username = 'me', pass = 'correct-horse' }",
        "auth.type = 'bearer'\nauth.token = correct-horse",
        "auth.type = 'bearer'\nauth.token = 'correct-horse",
        "auth.type = 'bearer'\nauth.token = \"correct\\qhorse\"",
        "auth.type = 'bearer'\nauth.token = 'correct-horse'\nauth.token = 'correct-horse'",
        "auth.type = 'bearer'\nauth.token = 'correct-horse'\ntimeuot = 1",
        "auth.type = 'bearer'\nauth.tokn = { env = 'TOKEN' } # was correct-horse",
        "[callers.app]\ntokn = 'correct-horse'",
        "[state]\ndir = 'state'\nkey = 'correct-horse'",
        "[state]\nredis = 'redis://:correct-horse@127.0.0.1:port'",
        "[routes.w]\nupstream = 'http://me:correct-horse@127.0.0.1'",
    ] {
        let report = report(&format!("{ROUTE}{lines}\n"), &[]);
        assert!(!report.contains("correct") && !report.contains("horse"), "{report}");
    }
}

#[test]
fn a_value_that_cannot_be_had_is_named_by_its_source() {
    let sources = ["env = 'UNSET'", "env = 'EMPTY'", "file = 'absent'", "file = 'blank'", "file = 'dir'", "fiel = 'x'"];
    let credential = |(index, source)| format!("c{index} = {{ type = 'bearer', token = {{ {source} }} }}\n");
    let credentials: String = sources.iter().enumerate().map(credential).collect();
    let folder = Folder::with_config(format!("[credentials]\n{credentials}{ROUTE}"));
    let outcome = Outcome::of(folder.write("blank", "\r\n").write("dir/x", "").command(&["check"]).env("EMPTY", ""));
    assert_eq!((outcome.code, outcome.stdout.as_str()), (Some(1), ""));
    for line in 2..=7 {
        assert_contains(&outcome.stderr, &format!("credlane.toml:{line}:"));
    }
    assert_snapshot!(outcome.stderr);
}

#[test]
fn a_mistake_in_an_included_file_is_shown_in_that_file() {
    let folder = Folder::with_config(format!("include = ['more/*.toml']\n{ROUTE}"));
    folder.write("more/a.toml", ROUTE).write("more/b.toml", "workers = 2\n");
    let report = refusal(&folder);
    for place in ["more/a.toml:1:", "more/b.toml:1:"] {
        assert_contains(&report, place);
    }
    assert_snapshot!(report);
}

#[test]
fn an_include_that_cannot_be_read_hides_no_mistake_and_causes_none() {
    let users = "[routes.a]\nauth = 'defined-there'\n[routes.b]\nauth.type = 'defined-there'\n";
    let folder = Folder::with_config(format!("include = ['absent.toml', 'cut.toml']\n{ROUTE}timeout = 'x'\n{users}"));
    let report = refusal(folder.write("cut.toml", "[recipes"));
    for place in ["cannot read absent.toml", "cut.toml:1:", "credlane.toml:4:"] {
        assert_contains(&report, place);
    }
    assert_eq!(report.matches("error:").count(), 3, "{report}");
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    let oauth2 = |more| format!("{ROUTE}auth = {{ type = 'oauth2', client_id = 'a', {more} }}");
    let with_url = |more| oauth2(format!("token_url = 'http://127.0.0.1/token', {more}"));
    for (config, named) in [
        (String::new(), "empty"),
        ("workers = 1".into(), "routes"),
        ("[routes.v]".into(), "upstream"),
        (format!("listen = '0.0.0.0:8080'\n{ROUTE}"), "allow_anonymous"),
        (format!("listen = '127.0.0.1'\n{ROUTE}"), "port"),
        (format!("include = ['absent.toml']\n{ROUTE}"), "absent.toml"),
        (format!("state.dir = '~/state'\n{ROUTE}"), "`~`"),
        (format!("{ROUTE}state.dir = 'state'"), "top-level"),
        (format!("{ROUTE}token = 'a-token'"), "`auth.token`"),
        (format!("workers = 0\n{ROUTE}"), "workers"),
        (format!("tls.cert = 'cert.pem'\n{ROUTE}"), "key"),
        (format!("state.redis = 'redis://127.0.0.1'\n{ROUTE}"), "`key`"),
        (format!("{ROUTE}{}path = '/v'", ROUTE.replace(".v", ".w")), "`v`"),
        (format!("{ROUTE}path = 'v'"), "/"),
        (format!("{ROUTE}deny = ['admin']"), "/"),
        (format!("{ROUTE}callers = ['nobody']"), "callers.NAME.token"),
        (format!("{ROUTE}protocol = 'htp2'"), "`http2`"),
        (format!("{ROUTE}headers = {{ 'X Y' = 'z' }}"), "header"),
        (format!("{ROUTE}auth = {{ type = 'bearer', token = '' }}"), "empty"),
        (format!("{ROUTE}auth = {{ type = 'convert-hmac', secret = 's' }}"), "application_id"),
        (format!("{ROUTE}auth = {{ type = 'jwt', algorithm = 'none', key = 'k' }}"), "HS256"),
        (oauth2(String::new()), "token_url"),
        (with_url("grant = 'refresh_token'"), "`refresh_token`"),
        (with_url("grant = 'password', username = 'me'"), "`password`"),
        (with_url("grant = 'implicit'"), "client_credentials"),
        (with_url("client_auth = 'private_key_jwt'"), "`key`"),
        (with_url("client_auth = 'tls'"), "tls.cert"),
    ] {
        // Only the message counts, not the quoted line.
        let report = report(&config, &[]);
        let words = report.lines().filter(|line| !line.trim_start().starts_with(|c: char| c.is_ascii_digit()));
        assert!(words.collect::<String>().contains(named), "expected {named:?} in:\n{report}");
    }
}

#[test]
fn routes_that_share_a_login_must_agree_on_its_upstream() {
    let credential = "[credentials.pay]\ntype = 'b2binpay-v3'\nclient_id = 'a'\nclient_secret = 'b'\n";
    let shares = |name, upstream| route(name, upstream, "") + "auth = 'pay'\n";
    let config = [credential, &shares("a", "http://127.0.0.1:1"), &shares("b", "http://127.0.0.1:2")].concat();
    assert_snapshot!(report(&config, &[]));
}

#[test]
fn a_recipes_examples_are_run() {
    let example = |expected| {
        with_recipe(&format!(
            "headers.X-Time = '{{{{ now.unix }}}}'\n[[recipes.own.examples]]\n\
             now = '2030-01-01T00:00:00Z'\nexpect.headers.X-Time = '{expected}'"
        ))
    };
    assert_eq!(Folder::with_config(example(1_893_456_000)).run(&["check"]).code, Some(0));
    assert_contains(&report(&example(5), &[]), "1893456000");
}

#[test]
fn templates_that_loop_nest_too_deep_or_ask_too_much_are_refused() {
    let nested =
        |open: &str, close: &str| format!("let.a = '{{{{ {}1{} }}}}'", open.repeat(50_000), close.repeat(50_000));
    let chain = |link: fn(usize) -> String, count| {
        (0..count).map(|n| format!("let.a{n} = '{}'\n", link(n + 1))).collect::<String>()
            + &format!("let.a{count} = 'x'\nlet.a = '{{{{ a0 }}}}'")
    };
    for (lines, named) in [
        ("let.a = '{{ a }}'".into(), "itself"),
        ("let.a = '{{ b }}'\nlet.b = '{{ hex(a) }}'".into(), "itself"),
        ("let.a = '{{ random_alnum(1025) }}'".into(), "1024"),
        ("let.a = '{{ hex(random_bytes(999999999999)) }}'".into(), "1024"),
        (nested("(", ")"), "64"),
        (nested("hex(", ")"), "64"),
        (nested("not ", ""), "64"),
        (nested("-", ""), "64"),
        (nested("1 + ", ""), "64"),
        (chain(|n| format!("{{{{ a{n} }}}}"), 5000), "64"),
        (chain(|n| format!("{{{{ a{n} }}}}{{{{ a{n} }}}}"), 50), "large"),
    ] {
        let report = report(&with_recipe(&format!("{lines}\nheaders.X-A = '{{{{ a }}}}'")), &[]);
        assert_contains(&report, named);
        assert!(report.len() < 50_000, "a report of {} bytes on {lines:.60}", report.len());
    }
}

#[test]
fn toml_that_nests_too_deep_or_is_not_text_is_refused() {
    let deep = [format!("a = {}", "[".repeat(100_000)), format!("a{} = 1", ".a".repeat(100_000))];
    for config in deep.map(String::into_bytes).into_iter().chain([(0..=255).collect()]) {
        assert_contains(&refusal(&Folder::with_config(config)), "credlane.toml");
    }
}

#[test]
fn a_config_or_secret_over_16_mib_is_refused() {
    for name in ["credlane.toml", "token"] {
        let folder = Folder::with_config(format!("{ROUTE}auth = {{ type = 'bearer', token = {{ file = 'token' }} }}"));
        fs::File::create(folder.path(name)).unwrap().set_len((16 << 20) + 1).unwrap();
        assert_contains(&refusal(&folder), "16 MiB");
    }
}

#[test]
fn serve_refuses_what_check_refuses_in_the_same_words() {
    let folder = Folder::with_config(format!("listen = '127.0.0.1:0'\n{ROUTE}timeuot = 5\n"));
    let served = folder.run(&["serve"]);
    assert_eq!((served.code, served.stderr), (Some(1), refusal(&folder)));
}

#[test]
fn a_secret_pasted_as_a_variables_name_is_not_repeated() {
    let report = report(&format!("{ROUTE}auth = {{ type = 'bearer', token = {{ env = 'sk_correct_horse' }} }}\n"), &[]);
    assert_contains(&report, "not its value");
    assert!(!report.contains("correct_horse"), "{report}");
}
