//! ALSP's frames: from a stranger, and from a peer that signs whatever it likes.

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../alsp/tests/alsp/pair.rs"]
mod pair;

use std::cell::RefCell;

use ampoule_alsp::{ConnectionId, Input};
use ampoule_jose::{Jws, Object};
use rmpv::Value;
use rmpv::decode::read_value_with_max_depth;

use pair::{Pair, payloads};

/// How many inputs a pair of endpoints takes before it is replaced, which costs as much as many of them.
const LIFETIME: u32 = 500;

/// A session, and the listener's nonce in it.
struct Victim {
    pair: Pair,
    nonce: Option<String>,
    uses: u32,
}

thread_local!(static VICTIM: RefCell<Option<Victim>> = const { RefCell::new(None) });

/// The frames of a handshake and of a sync, each as it is and as a message followed by its entries.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut pair = filled();
    pair.feed(1, Input::Accepted { binding: None });
    pair.feed(0, Input::Dialled { binding: None, verified: false, thorough: true });
    pair.pump();
    pair.request();
    pair.sides[0].with(|endpoint, visit| {
        endpoint.offer(visit, pair.id, &[pair::LOG]).unwrap();
        endpoint.call(visit, pair.id, "method", b"body").unwrap();
        endpoint.barrier(visit, pair.id).unwrap();
    });
    pair.pump();
    let forms = |(_, frame): &(usize, bytes::Bytes)| {
        let (jws, entries) = split(frame);
        let message = Jws::parse(&jws).unwrap().unverified_payload().to_vec();
        [frame.to_vec(), [message, encode(&entries)].concat()]
    };
    pair.frames.iter().flat_map(forms).collect()
}

pub fn run(input: &[u8]) {
    VICTIM.with_borrow_mut(|victim| {
        victim.take_if(|victim| victim.uses == LIFETIME);
        let victim = victim.get_or_insert_with(|| Victim { pair: filled(), nonce: None, uses: 0 });
        victim.uses += 1;
        victim.meet_stranger(input);
        victim.hear_peer(input);
    });
}

impl Victim {
    fn meet_stranger(&mut self, input: &[u8]) {
        let id = ConnectionId(u64::MAX - u64::from(self.uses));
        self.pair.sides[1].with(|endpoint, visit| {
            endpoint.handle(visit, id, Input::Accepted { binding: None }).unwrap();
            endpoint.handle(visit, id, Input::Frame(input.to_vec().into())).unwrap();
            assert!(endpoint.peer(id).is_none());
            endpoint.handle(visit, id, Input::Lost).unwrap();
        });
        self.pair.take(1);
    }

    /// The input is a message, and then what stands for `alsp_payload`.
    fn hear_peer(&mut self, mut input: &[u8]) {
        let Ok(Value::Map(mut fields)) = read_value_with_max_depth(&mut input, 64) else { return };
        let items =
            input.get(if input.first() == Some(&0xdc) { 3 } else { 1 }..).unwrap_or_default();
        for (_, digest) in
            fields.iter_mut().filter(|(key, _)| key.as_str() == Some("payload_digest"))
        {
            *digest = blake3::hash(items).as_bytes()[..].into();
        }
        let header = Object::new().with("typ", "alsp").with("nonce", self.nonce());
        let jws =
            Jws::sign(header, &encode(&fields.into()), &self.pair.sides[0].endpoint.local().key);
        let parts = ["alsp_version", "0.1", "alsp_msg", &jws, "alsp_payload"]
            .map(|text| encode(&text.into()));
        let frame =
            [&[0x83][..], &parts.concat(), if input.is_empty() { &[0xc0] } else { input }].concat();
        self.pair.feed(1, Input::Frame(frame.into()));
        let answers = self.pair.take(1);
        assert!(answers.iter().all(|frame| frame.len() <= ampoule_alsp::MAX_FRAME_LEN));
    }

    /// Makes a new session if the last has ended. It is left in the middle of a comparison.
    fn nonce(&mut self) -> String {
        let pair = &mut self.pair;
        self.nonce.take_if(|_| pair.sides[1].endpoint.peer(pair.id).is_none());
        let connect = || {
            pair.connect([None; 2], true);
            pair.request();
            let request = pair.take(0).remove(0);
            pair.feed(1, Input::Frame(request.clone()));
            Jws::parse(&split(&request).0).unwrap().header().text("nonce").unwrap().to_owned()
        };
        self.nonce.get_or_insert_with(connect).clone()
    }
}

fn filled() -> Pair {
    // Ed25519 on both sides is several times as fast under instrumentation.
    let mut pair =
        Pair::with(|side, local| local.key = ampoule_jose::PrivateKey::ed25519(&[side as u8; 32]));
    for side in [0, 1] {
        pair.sides[side].rules.members = vec![pair.sides[1 - side].endpoint.local().key.public()];
    }
    pair.sides[0].write(payloads("up", 2));
    pair.sides[1].write((0..60).map(|number| number.to_string()));
    pair
}

fn split(mut frame: &[u8]) -> (String, Value) {
    let frame = rmpv::decode::read_value(&mut frame).unwrap();
    (frame["alsp_msg"].as_str().unwrap().to_owned(), frame["alsp_payload"].clone())
}

fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    rmpv::encode::write_value(&mut bytes, value).unwrap();
    bytes
}
