//! SIGKILL in the middle of rotating a refresh token.

use std::io::Write;
use std::time::{Duration, Instant};

use super::{hold_replies, rotating, token_calls};
use crate::support::*;

const KILLS: usize = 200;
const CHAINS: usize = 4;

/// Issues numbered pairs. It lets a client go back to a refresh token whose successor it never saw in use,
/// which no client could avoid, so that the run can go on; going back any further is a loss.
#[derive(Default)]
struct Ledger {
    issued: u32,
    /// Access tokens up to this one are revoked.
    revoked: u32,
    /// The newest pair whose access token has been used.
    used: u32,
    went_back: usize,
    losses: Vec<String>,
}

impl Vendor for Ledger {
    fn answer(&mut self, request: &Request) -> Reply {
        let number = |token: String| token.rsplit('-').next().unwrap().parse::<u32>().unwrap();
        if request.path() != "/token" {
            let token = number(request.bearer());
            self.used = self.used.max(token);
            return Reply::new(if token > self.revoked { 200 } else { 401 }, "");
        }
        let presented = number(request.form("refresh_token"));
        if presented < self.used {
            self.losses.push(format!("pair {} was used, but refresh token {presented} came back", self.used));
        }
        self.went_back += usize::from(presented < self.issued);
        self.issued += 1;
        let [access, refresh] = ["access", "refresh"].map(|kind| format!("{kind}-{}", self.issued));
        Reply::json(200, json!({ "access_token": access, "refresh_token": refresh, "expires_in": 3600 }))
    }
}

#[test]
fn a_token_that_was_used_is_never_lost_and_the_store_always_opens() {
    let went_back: usize = at_once(CHAINS, |seed| kill_repeatedly(seed as u64)).iter().sum();
    assert!(went_back > 0, "no kill fell between a rotation and its record, so little was shown");
}

fn kill_repeatedly(seed: u64) -> usize {
    let (server, folder) = (StandIn::start(Ledger::default()), Folder::new());
    let auth = "type = 'oauth2', grant = 'refresh_token', refresh_token = 'refresh-0', client_id = 'a'";
    let auth = format!("{auth}, client_secret = 'b', token_url = '{}/token'", server.url);
    let config = format!("workers = 1\nstate.dir = 'state'\n{}", route("v", &server.url, &auth));
    let start = || {
        let mut ledger = server.state();
        ledger.revoked = ledger.issued;
        let issued = ledger.issued;
        drop(ledger);
        (Proxy::with(&config).folder(&folder).start(), issued)
    };

    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..KILLS / CHAINS {
        let (mut proxy, before) = start();
        let mut caller = proxy.raw();
        caller.socket.write_all(b"GET /v/api HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        // Counting from an event, not from the start, aims at the moments that matter on a machine of any speed.
        match random.u8(..4) {
            0 => {}
            1 => as_soon_as(|| server.state().used > before),
            _ => as_soon_as(|| server.state().issued > before),
        }
        std::thread::sleep(Duration::from_micros(random.u64(..100).pow(2)));
        proxy.kill();
        assert_lacks(&proxy.log(), "damaged");
    }

    start().0.get("/v/api").assert_status(200);
    let ledger = server.state();
    assert_eq!(ledger.losses, [""; 0], "seed {seed}");
    ledger.went_back
}

/// As `wait_for`, whose pace would let a whole renewal go by.
fn as_soon_as(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the restarted proxy did not renew");
        std::thread::sleep(Duration::from_micros(100));
    }
}

#[test]
fn a_rotation_whose_reply_never_arrived_is_explained_after_the_restart() {
    let server = StandIn::start(OAuth::new(3600));
    let gate = hold_replies(&server);
    let mut proxy = Proxy::start(&rotating(&server));
    wait_for("the token to be spent", || server.state().refresh != OAuth::FIRST_REFRESH_TOKEN);
    proxy.kill();
    gate.open();

    let proxy = Proxy::with(&rotating(&server)).folder(&proxy.folder).start();
    proxy.wait_for_log("invalid_grant");
    assert_contains(&proxy.get("/v/api").assert_own(503).text(), "refresh_token");
    assert_eq!(token_calls(&server), 2);

    *server.state() = OAuth::new(3600);
    server.state().refresh = "a-new-grant".into();
    proxy.configure(&rotating(&server).replace(OAuth::FIRST_REFRESH_TOKEN, "a-new-grant"));
    wait_for("the new grant", || proxy.get("/v/api").status == 200);
}
