use std::collections::BTreeSet;

use ampoule_conversation::*;
use ampoule_journal::{PublicKey, Secret};
use proptest::prelude::*;
use rmpv::Value;

use crate::{edit, member, name, post, react, seeded};

const NOW: Timestamp = Timestamp(1_800_000_000_000);

/// An envelope as another MessagePack library writes it, without padding.
fn by_hand(fields: &[(u64, Value)]) -> Vec<u8> {
    let map = fields.iter().map(|(key, value)| (Value::from(*key), value.clone())).collect();
    let mut bytes = Vec::new();
    rmpv::encode::write_value(&mut bytes, &Value::Map(map)).unwrap();
    bytes
}

fn read(fields: &[(u64, Value)]) -> Result<Option<Action>, Error> {
    Ok(Envelope::decode(&by_hand(fields))?.map(|envelope| envelope.action))
}

/// The same, after a disposition and a time.
fn read_as(disposition: u64, rest: &[(u64, Value)]) -> Result<Option<Action>, Error> {
    read(&[&[(0, disposition.into()), (1, NOW.0.into())], rest].concat())
}

fn bin(bytes: impl AsRef<[u8]>) -> Value {
    Value::Binary(bytes.as_ref().to_vec())
}

/// The wire form of `name(7, 0)`.
fn target() -> Value {
    bin([[7; 16], [7; 16], [0; 16]].concat())
}

fn len_of(action: Action) -> usize {
    Envelope::new(action, NOW).encode().len()
}

#[test]
fn a_text_has_these_bytes() {
    let bytes = Envelope::new(post("hi"), NOW).encode();
    assert_eq!(hex::encode(bytes), format!("{:0<256}", "83000101cf000001a3185c500005c4026869"));
}

#[test]
fn each_action_has_the_documented_fields() {
    let poll = Body::custom("application/poll", vec![0xff], "a poll").unwrap();
    let poll = poll.mentioning([member(2), member(1), member(2)]).unwrap();
    let mentions = bin([[1; 32], [2; 32]].concat());
    let poll_fields = vec![
        (3, target()),
        (4, bin("application/poll")),
        (5, bin([0xff])),
        (6, bin("a poll")),
        (7, mentions),
    ];
    let pointer = Pointer { key: Secret::filled(|key| key.fill(3)), hash: [4; 32], size: 5 };
    let pointer_field = (9, bin([&[3; 32][..], &[4; 32], &5u64.to_be_bytes()].concat()));
    let attachment = Attachment::new(pointer.clone(), "a.png", "image/png", Some(vec![6])).unwrap();
    let attachment_fields = vec![
        (5, bin("look")),
        pointer_field.clone(),
        (10, bin("a.png")),
        (11, bin("image/png")),
        (12, bin([6])),
    ];
    for (action, disposition, fields) in [
        (
            Action::Post { body: Body::attachment(attachment, "look").unwrap(), reply_to: None },
            1,
            attachment_fields,
        ),
        (
            Action::ShareHistory { pointer, with: vec![member(1)], is_post_quantum: true },
            3,
            vec![(7, bin([1; 32])), pointer_field, (13, 1.into())],
        ),
        (Action::Post { body: poll, reply_to: Some(name(7, 0)) }, 1, poll_fields),
        (post(""), 1, vec![(5, bin(""))]),
        (edit(name(7, 0), ""), 1, vec![(2, target()), (5, bin(""))]),
        (Action::Delete { target: name(7, 0) }, 1, vec![(2, target())]),
        (react(name(7, 0), "👍", false), 2, vec![(3, target()), (5, bin("👍"))]),
        (react(name(7, 0), "👍", true), 2, vec![(3, target()), (5, bin("👍")), (8, 1.into())]),
    ] {
        let expected =
            by_hand(&[vec![(0, disposition.into()), (1, NOW.0.into())], fields].concat());
        let envelope = Envelope::new(action, NOW);
        let written = envelope.encode();
        let (map, padding) = written.split_at(expected.len());
        assert!(map == expected && padding.iter().all(|byte| *byte == 0), "{envelope:?}");
        assert_eq!(Envelope::decode(&written), Ok(Some(envelope)));
    }
}

#[test]
fn unknown_fields_and_unknown_kinds_are_skipped() {
    let later = [(5, bin("hi")), (40, bin([0x91; 10_000])), (u64::MAX, 7.into())];
    assert_eq!(read_as(1, &later), Ok(Some(post("hi"))));
    assert_eq!(read(&[(0, 99.into()), (1, bin("used otherwise"))]), Ok(None));
}

#[test]
fn malformed_envelopes_are_refused() {
    let many: Vec<_> =
        [(5, bin("hi"))].into_iter().chain((10..72).map(|key| (key, 0.into()))).collect();
    assert_eq!(read_as(1, &many[..62]), Ok(Some(post("hi"))));
    for (disposition, fields) in [
        (1, vec![]),
        (1, vec![(5, bin([0xff]))]),
        (1, vec![(5, 1.into())]),
        (1, vec![(5, "a string, not bytes".into())]),
        (1, vec![(5, bin("a")), (5, bin("b"))]),
        (1, vec![(5, bin("a")), (3, target())]),
        (1, vec![(2, bin([7; 47]))]),
        (1, vec![(2, bin([7; 49]))]),
        (1, vec![(5, bin("a")), (7, bin([1; 33]))]),
        (1, vec![(5, bin("a")), (9, Value::Array(vec![]))]),
        (1, vec![(5, bin("a")), (9, (-1).into())]),
        (1, many),
        (2, vec![(5, bin("👍"))]),
        (2, vec![(3, target())]),
    ] {
        assert_eq!(read_as(disposition, &fields), Err(Error::Malformed), "{fields:?}");
    }
    assert_eq!(read(&[(0, 1.into()), (5, bin("no time"))]), Err(Error::Malformed));
    let whole = by_hand(&[(0, 1.into()), (1, NOW.0.into()), (5, bin("hi"))]);
    assert!((0..whole.len()).all(|len| Envelope::decode(&whole[..len]) == Err(Error::Malformed)));
}

#[test]
fn a_receiver_holds_each_limit_at_its_edge() {
    let letters = |len: usize| bin("a".repeat(len));
    let keys = |count: usize| {
        bin(Vec::from_iter((0..count as u32).flat_map(|it| it.to_be_bytes().repeat(8))))
    };
    let custom = |media_type, content, fallback| vec![(4, media_type), (5, content), (6, fallback)];
    type Fields<'a> = &'a dyn Fn(usize) -> Vec<(u64, Value)>;
    let cases: [(u64, usize, Error, Fields<'_>); 6] = [
        (1, MAX_CONTENT_LEN, Error::ContentTooLong, &|len| vec![(5, letters(len))]),
        (1, MAX_CONTENT_LEN, Error::ContentTooLong, &|len| {
            custom(bin("a/b"), letters(len), bin("a"))
        }),
        (1, MAX_FALLBACK_LEN, Error::BadFallback, &|len| custom(bin("a/b"), bin(""), letters(len))),
        (1, 253, Error::BadMediaType, &|len| {
            custom(bin(format!("a/{}", "b".repeat(len))), bin(""), bin("a"))
        }),
        (1, MAX_MENTIONS, Error::TooManyMentions, &|count| vec![(5, bin("")), (7, keys(count))]),
        (2, MAX_EMOJI_LEN, Error::BadEmoji, &|len| vec![(3, target()), (5, letters(len))]),
    ];
    for (disposition, most, error, fields) in cases {
        assert!(read_as(disposition, &fields(most)).unwrap().is_some(), "{error}");
        assert_eq!(read_as(disposition, &fields(most + 1)), Err(error));
    }
}

#[test]
fn a_sender_cannot_make_what_receivers_refuse() {
    for emoji in ["", "a b", "\u{1b}[2J", "\n", &"👍".repeat(250_000)] {
        assert_eq!(Emoji::new(emoji), Err(Error::BadEmoji));
    }
    assert!(["👩🏽‍❤️‍💋‍👨🏿", "🇳🇿", ":party:"].iter().all(|emoji| Emoji::new(emoji).is_ok()));
    for media_type in ["", "poll", "/poll", "application/", "a/b\n", "a/é"] {
        assert_eq!(Body::custom(media_type, Vec::new(), "a"), Err(Error::BadMediaType));
    }
    assert_eq!(Body::custom("a/b", Vec::new(), ""), Err(Error::BadFallback));
    let everyone =
        (0u32..).map(|it| PublicKey::from_bytes(it.to_be_bytes().repeat(8).try_into().unwrap()));
    assert_eq!(Body::text("").unwrap().mentioning(everyone), Err(Error::TooManyMentions));
}

#[test]
fn short_texts_reactions_and_deletions_have_one_length() {
    let target = name(1, 1);
    let actions =
        [post("no"), post(&"a".repeat(100)), react(target, "👍", true), Action::Delete { target }];
    assert_eq!(actions.map(len_of), [128; 4]);
}

#[test]
fn padding_follows_padme() {
    // Between 2^10 and 2^11 it keeps four bits after the first.
    let lengths: BTreeSet<_> = (1010..2030).map(|len| len_of(post(&"a".repeat(len)))).collect();
    assert_eq!(lengths, (1088..=2048).step_by(64).collect());
    for len in (128..MAX_CONTENT_LEN).step_by(4099) {
        let bare = by_hand(&[(0, 1.into()), (1, NOW.0.into()), (5, bin(vec![0; len]))]).len();
        assert!((bare..=bare * 112 / 100).contains(&len_of(post(&"a".repeat(len)))));
    }
}

#[test]
fn a_time_from_the_future_shows_as_the_time_of_arrival() {
    let (year_9999, earlier) = (Timestamp(253_370_764_800_000), Timestamp(NOW.0 - 1));
    let shown = [year_9999, Timestamp(u64::MAX), earlier].map(|claim| {
        let envelope = Envelope::decode(&Envelope::new(post(""), claim).encode());
        envelope.unwrap().unwrap().sent_at.as_shown(NOW)
    });
    assert_eq!(shown, [NOW, NOW, earlier]);
}

#[test]
fn debug_forms_show_no_content() {
    let body = Body::custom("secret/secret", b"secret".to_vec(), "secret").unwrap();
    let actions =
        [post("secret"), Action::Post { body, reply_to: None }, react(name(1, 1), "secret", false)];
    let shown = format!("{actions:?}");
    assert!(!shown.contains("secret") && !shown.contains("115, 101"), "{shown}");
}

proptest! {
    #![proptest_config(seeded(4096))]

    #[test]
    fn whatever_a_damaged_envelope_decodes_to_survives_another_round(
        kind in 0..3usize,
        damage in prop::collection::vec((0..80usize, any::<u8>()), 0..4),
    ) {
        let action = [post("héllo"), edit(name(1, 1), "a"), react(name(1, 1), "👍", true)][kind].clone();
        let mut bytes = Envelope::new(action, NOW).encode();
        damage.iter().for_each(|(at, byte)| bytes[*at] = *byte);
        match Envelope::decode(&bytes) {
            Ok(Some(envelope)) => prop_assert_eq!(Envelope::decode(&envelope.encode()), Ok(Some(envelope))),
            _ => prop_assert!(!damage.is_empty()),
        }
    }
}
