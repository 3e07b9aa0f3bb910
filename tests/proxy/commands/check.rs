//! `credlane check`. What it says of mistakes is in `config_errors`.

use std::process::Stdio;

use rustix::process::{Pid, kill_process};

use crate::support::*;

#[test]
fn a_signal_does_not_lose_the_token_that_a_live_check_is_rotating() {
    for signal in [Signal::INT, Signal::TERM] {
        let gate = Gate::default();
        let held = gate.clone();
        let server = Upstream::start(move |_| {
            held.wait();
            Reply::json(200, json!({ "access_token": "access", "refresh_token": "the-second", "expires_in": 3600 }))
        });
        let grant = "grant = 'refresh_token', refresh_token = 'the-first'";
        let auth = format!("type = 'oauth2', token_url = '{}/token', {grant}", server.url);
        let folder = Folder::with_config(format!("state.dir = 'state'\n{}", route("api", &server.url, &auth)));
        let mut check =
            Running(folder.command(&["check", "--live"]).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        wait_for("the refresh", || !server.seen().is_empty());
        kill_process(Pid::from_child(&check.0), signal).unwrap();
        throughout(0.3, || assert_eq!(check.0.try_wait().unwrap(), None));
        gate.open();
        assert_eq!(check.wait(), Some(1));

        assert_contains(&folder.run(&["check", "--live"]).stdout, "logged in");
        assert_eq!(server.seen().iter().filter(|call| call.form("refresh_token") == "the-first").count(), 1);
    }
}

#[test]
fn a_value_that_is_probably_not_meant_is_warned_of_without_being_shown() {
    let check = |token: &str| {
        let auth = format!("type = 'bearer', token = {token}");
        let folder = Folder::with_config(route("api", "https://api.example.com", &auth));
        let outcome = Outcome::of(folder.command(&["check"]).env("PASTED", "bearer HORSE"));
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
        assert_lacks(&outcome.stderr, "HORSE");
        outcome.stderr
    };
    insta::assert_snapshot!("placeholder", check("'${HORSE}'"));
    for token in ["'$HORSE'", "'a ${env:HORSE}'", "'{{ HORSE }}'"] {
        assert_contains(&check(token), "seems to name a variable");
    }
    for token in ["'Bearer HORSE'", "{ env = 'PASTED' }"] {
        assert_contains(&check(token), "that word twice");
    }
    for token in ["'$2b$12$HORSE'", "'$HORSEs'", "'Bearers'", "'}}${'"] {
        assert_eq!(check(token), "", "{token}");
    }
}
