//! `credlane run`.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, kill_process};

use super::{complaint, output};
use crate::support::*;

const API: &str = "https://api.example.com";

/// A child that has printed its environment, and waits until its input is closed.
struct Session {
    credlane: Child,
    env: HashMap<String, String>,
}

impl Session {
    fn start(folder: &Folder, env: &[(&str, &str)], prelude: &str) -> Self {
        let script = format!("{prelude}\nenv; echo; read line; exit 0");
        let mut command = folder.command(&["run", "--", "sh", "-c", &script]);
        let log = std::fs::File::create(folder.path("log")).unwrap();
        let command = command.envs(env.iter().copied()).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log);
        let mut credlane = command.spawn().unwrap();
        let lines = BufReader::new(credlane.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let pair = |line: String| line.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()));
        let env: HashMap<_, _> = lines.map_while(pair).collect();
        assert!(!env.is_empty(), "{:?}", std::fs::read_to_string(folder.path("log")));
        Self { credlane, env }
    }

    fn get(&self, variable: &str, path: &str) -> Response {
        let bearer = format!("Bearer {}", self.env["CREDLANE_TOKEN"]);
        Call::new("GET", &format!("{}{path}", self.env[variable])).header("authorization", &bearer).send()
    }

    fn signal(&mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.credlane), signal).unwrap();
        wait_for_some("credlane to exit", || self.credlane.try_wait().unwrap())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.credlane.wait();
    }
}

#[test]
fn the_child_can_call_the_api_without_any_secret_in_its_environment() {
    let upstream = Upstream::ok();
    let top = "listen = \"unix:absent/socket\"\ncallers.app.token = { env = \"APP_TOKEN\" }\n";
    let auth = r#"type = "openai", api_key = { env = "OPENAI_API_KEY" }"#;
    let folder = Folder::with_config(format!("{top}{}callers = [\"app\"]", route("ai", &upstream.url, auth)));
    let given = [("OPENAI_API_KEY", "the-real-key"), ("APP_TOKEN", "the-real-caller"), ("OTHER", "kept")];
    let session = Session::start(&folder, &given, "");
    let env = &session.env;
    assert_lacks(&format!("{env:?}"), "the-real");
    assert_eq!((&*env["OTHER"], &env["OPENAI_API_KEY"]), ("kept", &env["CREDLANE_TOKEN"]));
    assert!(!env.contains_key("HTTPS_PROXY") && !env.contains_key("SSL_CERT_FILE"));
    session.get("CREDLANE_URL", "/ai/models").assert_status(200);
    session.get("OPENAI_BASE_URL", "/models").assert_status(200);
    assert_eq!((upstream.calls("/models").len(), &*upstream.last().bearer()), (2, "the-real-key"));

    let other = Session::start(&folder, &given, "");
    for token in ["", "the-real-caller", &other.env["CREDLANE_TOKEN"]] {
        Call::new("GET", &env["OPENAI_BASE_URL"])
            .header("authorization", &format!("Bearer {token}"))
            .send()
            .assert_own(403);
    }
}

#[test]
fn a_route_with_its_own_host_or_port_is_at_the_url_that_its_env_gives() {
    let upstream = Upstream::ok();
    let routes = [("HOSTED", "host = 'app.test'"), ("PORTED", "listen = '127.0.0.1:1'")].map(|(name, more)| {
        route(name, &format!("{}/{name}", upstream.url), "") + &format!("{more}\nenv.{name} = '{{{{ route.url }}}}'\n")
    });
    let folder = Folder::with_config(routes.concat());
    let session = Session::start(&folder, &[], "");
    for (variable, target) in [("HOSTED", "/HOSTED/x"), ("PORTED", "/PORTED/x")] {
        session.get(variable, "/x").assert_status(200);
        assert_eq!(upstream.last().target, target);
    }
}

#[test]
fn the_forward_proxy_reaches_a_route_that_has_a_host() {
    let upstream = Upstream::ok();
    let folder = Folder::with_config(format!("[forward]\n{}host = \"app.test\"", route("api", &upstream.url, "")));
    let Session { env, .. } = &Session::start(&folder, &[], "");
    let head =
        format!("GET {}/x HTTP/1.1\r\nHost: x\r\nProxy-Authorization: Bearer {}", upstream.url, env["CREDLANE_TOKEN"]);
    Raw::connect(env["CREDLANE_URL"].trim_start_matches("http://"))
        .send(head + "\r\n\r\n")
        .response()
        .assert_status(200);
}

#[test]
fn with_forward_the_child_trusts_the_ca_beside_what_it_trusted_before() {
    let folder = Folder::with_config(format!("forward.ca_dir = \"ca\"\n{}", route("api", "https://localhost", "")));
    let (system, own) = (Ca::new().pem(), Ca::new().pem());
    folder.write("system.pem", &system).write("own.pem", &own);
    let given = [("SSL_CERT_FILE", "system.pem"), ("GIT_SSL_CAINFO", "own.pem"), ("no_proxy", "*")];
    let session = Session::start(&folder, &given, "");
    let env = session.env.clone();
    let proxy = env["CREDLANE_URL"].replace("//", &format!("//run:{}@", env["CREDLANE_TOKEN"]));
    assert_eq!([&env["https_proxy"], &env["HTTPS_PROXY"], &env["http_proxy"]], [&proxy; 3]);
    assert_eq!([&env["no_proxy"], &env["NO_PROXY"]], ["127.0.0.1,::1"; 2]);
    let ca = std::fs::read_to_string(folder.path("ca/ca.pem")).unwrap();
    for (variable, roots) in [("SSL_CERT_FILE", &system), ("REQUESTS_CA_BUNDLE", &system), ("GIT_SSL_CAINFO", &own)] {
        assert_eq!(std::fs::read_to_string(&env[variable]).unwrap(), format!("{roots}\n{ca}"));
    }
    drop(session);
    assert!(!std::path::Path::new(&env["SSL_CERT_FILE"]).exists());
}

#[test]
fn the_log_stays_out_of_the_way_unless_it_is_asked_for() {
    let upstream = Upstream::ok();
    let folder = Folder::with_config(route("api", &upstream.url, ""));
    let log_under = |env| {
        Session::start(&folder, env, "").get("CREDLANE_URL", "/api").assert_status(200);
        std::fs::read_to_string(folder.path("log")).unwrap()
    };
    assert_eq!(log_under(&[]), "");
    assert_contains(&log_under(&[("RUST_LOG", "info")]), "\"caller\":\"run\"");
}

#[test]
fn of_two_routes_that_set_one_variable_the_first_wins_with_a_warning() {
    let both = ["a", "b"].map(|name| route(name, API, "") + "env.BASE = \"{{ route.url }}\"\n").concat();
    let outcome = Folder::with_config(both).run(&["run", "--", "sh", "-c", "echo $BASE"]);
    assert!(outcome.stdout.ends_with("/a\n"), "{outcome:?}");
    assert_contains(&outcome.stderr, "two routes set one variable");
}

#[test]
fn arguments_pass_untouched_and_the_exit_code_is_the_childs() {
    let folder = Folder::with_config(route("api", API, ""));
    assert_eq!(output(folder.run(&["run", "--", "printf", "%s|", "-c", "$HOME *", "--"])), "-c|$HOME *|--|");
    assert_eq!(folder.run(&["run", "sh", "-c", "exit 42"]).code, Some(42));
    assert_eq!(folder.run(&["run", "--", "./credlane.toml"]).code, Some(126));
    let absent = folder.run(&["run", "--", "./absent"]);
    assert_eq!(absent.code, Some(127));
    assert_contains(&absent.stderr, "cannot run `./absent`");
}

#[test]
fn a_config_with_a_mistake_runs_nothing() {
    let folder = Folder::with_config("listne = 1");
    complaint(folder.run(&["run", "--", "touch", "ran"]));
    assert!(!folder.path("ran").exists());
}

#[test]
fn signals_reach_the_child_and_its_death_by_one_is_reported() {
    // Tests run in the background find these ignored, and would hand that down. A handler is not inherited.
    for signal in [Signal::INT, Signal::HUP] {
        signal_hook::flag::register_conditional_default(signal.as_raw(), std::sync::Arc::new(true.into())).unwrap();
    }
    let folder = Folder::with_config(route("api", API, ""));
    for (signal, name) in [(Signal::TERM, "TERM"), (Signal::HUP, "HUP"), (Signal::INT, "INT"), (Signal::USR1, "USR1")] {
        assert_eq!(
            Session::start(&folder, &[], &format!("trap 'exit 7' {name}")).signal(signal).code(),
            Some(7),
            "{name}"
        );
    }
    assert_eq!(Session::start(&folder, &[], "").signal(Signal::TERM).code(), Some(143));
    assert_eq!(Session::start(&folder, &[], "").signal(Signal::INT).signal(), Some(2));
}

#[test]
#[cfg(target_os = "linux")]
fn a_signal_that_was_ignored_stays_ignored() {
    let folder = Folder::with_config(route("api", API, ""));
    let script = r#"trap '' HUP; exec "$0" run -- sh -c 'kill -HUP $$; echo alive'"#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script, env!("CARGO_BIN_EXE_credlane")]).env("CREDLANE_CONFIG", folder.path("credlane.toml"));
    assert_eq!(Outcome::of(&mut shell).stdout, "alive\n");
}
