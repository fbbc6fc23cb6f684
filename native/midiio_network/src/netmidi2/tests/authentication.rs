//! Secrets and users.

use std::net::IpAddr;
use std::time::Instant;

use super::scripted::*;
use super::*;
use crate::netmidi2::authentication::Penalties;

const NONCE: &[u8] = b"nUWrn*@#$hjfwnkL";
const PROOF: &str =
    "02080000 676ebe82 587ceca8 f82fc333 d787951e ec2b00ad 31613cc4 db18cf27 373afb82";

fn wrong_proof() -> String {
    format!("02080000 {}", hex(&[0; 32]))
}

/// The proof of the secret "5483" with which our caller answers this challenge.
fn proof_for(challenge: &str) -> String {
    Script::caller(secret("5483")).receive(challenge).remove(0)
}

#[test]
fn the_digests_are_those_of_the_standards_examples() {
    assert_eq!(proof_for(&format!("12060100 {} 686f7374 482d3100", hex(NONCE))), PROOF);
    let challenge = format!("13060100 {} 686f7374 482d3100", hex(b"XI|~=NNRVaD;XCPL"));
    let digest = "3a2d5ebe ef92e846 3535c27f b4b7b3e2 d1acf57a 844c6d08 08e041c1 02b7ff1a";
    let proof = Script::caller(user("Rosa", "RPBqBno")).receive(&challenge);
    assert_eq!(proof, [format!("03090000 {digest} {}", hex(b"Rosa"))]);
}

#[test]
fn only_the_right_credentials_get_a_session_and_the_others_are_told_why() {
    let both = Credentials { secret: Some(b"s".into()), ..user("ann", "p") };
    let refused = |text| Err(CallError::Refused(text));
    let missing = refused("demands a secret or a user that was not given");
    let cases = [
        (secret("s"), secret("s"), Ok(())),
        (user("ann", "p"), user("ann", "p"), Ok(())),
        (both.clone(), secret("s"), Ok(())),
        (both.clone(), user("ann", "p"), Ok(())),
        (Credentials::NONE, both, Ok(())),
        (secret("s"), secret("t"), refused("refused the secret")),
        (user("ann", "p"), user("ann", "q"), refused("refused the user name or password")),
        // These have the same digest.
        (user("ann", "p"), user("an", "np"), refused("refused the user name or password")),
        (secret("s"), Credentials::NONE, missing),
        (user("ann", "p"), secret("annp"), missing),
    ];
    for (demanded, offered, expected) in cases {
        let mut network = Network::new(0, LinkFaults::default());
        network.add(listener(demanded));
        network.add(caller(offered, ms(1000), &network));
        let start = network.now;
        assert_eq!(outcome(&mut network, CALLER).map(drop), expected);
        assert!(network.now - start <= ms(100));
        assert_eq!(network.hosts[LISTENER].recording.events.len(), usize::from(expected.is_ok()));
    }
}

#[test]
fn a_nonce_lasts_for_one_session_and_a_restart_must_authenticate_again() {
    let mut script = Script::listener(listener(secret("5483")));
    assert_eq!(script.receive(PROOF), ["f0004100"]);
    let challenge = script.receive(INVITATION);
    assert_eq!(script.receive(INVITATION), challenge);
    assert_eq!(script.receive(&data(0, NOTE_ON)), ["f0000500"]);
    let proof = proof_for(&challenge[0]);
    assert_eq!(script.receive(&proof)[0], ACCEPTED);
    assert_eq!(script.receive(&proof), [ACCEPTED]);

    script.receive(&data(0, NOTE_ON));
    script.wait(200);
    let challenge = script.receive(INVITATION);
    assert_eq!(script.receive(&proof), NOTHING);
    script.wait(100);
    assert_eq!(script.delivered(), [NOTE_ON]);
    assert_eq!(script.receive(&proof_for(&challenge[0]))[0], ACCEPTED);
    assert_eq!(script.delivered(), [NOTE_ON, NOTE_OFF]);
}

#[test]
fn the_delay_grows_and_no_new_port_or_invitation_shortens_it() {
    let mut script = Script::listener(listener(secret("5483")));
    for (port, delay) in (1..).zip([100, 200, 400, 800, 1600, 2000, 2000]) {
        script.from.set_port(port);
        script.receive(INVITATION);
        assert_eq!(script.receive(&wrong_proof()), NOTHING);
        assert_eq!(script.wait(delay - 1), NOTHING);
        script.from.set_port(100 + port);
        let challenge = script.receive(INVITATION);
        assert_eq!(script.receive(&proof_for(&challenge[0])), NOTHING);
        assert!(script.wait(1)[0].starts_with("12060101"));
    }
    script.receive(&wrong_proof());
    script.receive("f0008000");
    let challenge = script.receive(INVITATION);
    assert_eq!(script.receive(&proof_for(&challenge[0])), NOTHING);

    script.from = address(7);
    let challenge = script.receive(INVITATION);
    assert_eq!(script.receive(&proof_for(&challenge[0]))[0], ACCEPTED);
}

#[test]
fn addresses_beyond_the_limit_share_a_delay_and_evict_nobody() {
    let (mut penalties, now) = (Penalties::default(), Instant::now());
    let host = |number: u16| IpAddr::from([1, 0, 0, 0, 0, 0, 0, number]);
    let delays: Vec<_> = (0..1000).map(|n| penalties.punish(host(n), now) - now).collect();
    assert_eq!(delays[63..67], [ms(100), ms(100), ms(200), ms(400)]);
    assert!(penalties.is_delayed(host(5000), now + ms(1999)));
    assert_eq!(penalties.punish(host(0), now), now + ms(200));
    let later = now + ms(62_000);
    assert_eq!(penalties.punish(host(0), later), later + ms(100));
}

#[test]
fn without_entropy_nobody_is_challenged_or_accepted() {
    let identity = Identity::new("host", "H-1");
    let listener = Listener::new(identity, AllowList::Any, secret("s"), Box::new(|_| false));
    let mut script = Script::listener(listener);
    assert_eq!(script.receive(INVITATION), ["f0000000"]);
    assert_eq!(script.endpoint.deadline(), None);
}

#[test]
fn a_caller_whose_proof_gets_no_answer_blames_the_secret() {
    let mut script = Script::caller(secret("5483"));
    script.receive(&format!("12060100 {} 686f7374 482d3100", hex(NONCE)));
    assert_eq!(script.wait(1000), [PROOF, PROOF, PROOF, "f0008000"]);
    let error = CallError::Refused("didn't accept the secret or password in time");
    assert_eq!(script.recording.events, [EndpointEvent::CallFailed(error)]);
}
