//! `credlane check --live`.

use super::{rotating, token_calls};
use crate::support::*;

fn probed(upstream: &Upstream, key: &str) -> Folder {
    let recipe =
        "[recipes.own]\nparams.key = 'secret'\nheaders.X-Key = '{{ key }}'\ndeny = ['/me']\nprobe = 'POST /me'";
    Folder::with_config(
        route("shop", &format!("{}/v1", upstream.url), &format!("type = 'own', key = '{key}'")) + recipe,
    )
}

#[test]
fn a_plain_check_calls_nobody() {
    let server = StandIn::start(OAuth::new(3600));
    assert_eq!(Folder::with_config(rotating(&server)).run(&["check"]).code, Some(0));
    assert_eq!(server.seen().len(), 0);
}

#[test]
fn the_probe_is_sent_with_the_credential_and_decides_the_exit_code() {
    let upstream =
        Upstream::start(|call| Reply::new(if call.header("x-key") == "the-right-key" { 200 } else { 401 }, ""));
    assert_eq!(probed(&upstream, "the-right-key").run(&["check", "--live"]).code, Some(0));
    assert_eq!([upstream.last().method, upstream.last().target], ["POST", "/v1/me"]);

    let outcome = probed(&upstream, "the-wrong-key").run(&["check", "--live"]);
    assert_eq!(outcome.code, Some(1));
    let said = outcome.stdout + &outcome.stderr;
    assert!(said.contains("shop") && said.contains("401") && !said.contains("the-wrong-key"), "{said}");
}

#[test]
fn every_login_is_tried_and_a_refused_one_is_named_with_its_cause() {
    let server = StandIn::start(OAuth::new(3600));
    let wrong = server.auth().replace(OAuth::CLIENT_ID, "a-stranger");
    let config = route("bad", &server.url, &wrong) + &route("good", &server.url, &server.auth());
    let outcome = Folder::with_config(config).run(&["check", "--live"]);
    assert_eq!((outcome.code, token_calls(&server)), (Some(1), 2));
    let said = outcome.stdout + &outcome.stderr;
    assert!(said.lines().any(|line| line.contains("bad") && line.contains("invalid_client")), "{said}");
}

#[test]
fn a_refresh_token_that_the_check_rotates_is_kept_for_serve() {
    let server = StandIn::start(OAuth::new(3600));
    let folder = Folder::with_config(rotating(&server));
    assert_eq!((folder.run(&["check", "--live"]).code, token_calls(&server)), (Some(0), 1));
    server.state().access.revoke_all();
    Proxy::with(&rotating(&server)).folder(&folder).start().get("/v/api").assert_status(200);
    assert_eq!(server.state().reuses, 0);
}

#[test]
fn counted_tokens_that_the_check_fetched_are_cancelled() {
    let vendor = StandIn::start(ConvertApi::new(Scheme::Issued));
    let auth = format!("type = 'convertapi-token', secret = '{}'", ConvertApi::SECRET);
    assert_eq!(Folder::with_config(route("v", &vendor.url, &auth)).run(&["check", "--live"]).code, Some(0));
    assert_eq!((vendor.calls("/token/create").len(), vendor.state().issued.live().len()), (1, 0));
}
