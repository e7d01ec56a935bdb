use ampoule_conversation::*;
use ampoule_journal::PublicKey;
use proptest::prelude::*;

use crate::{edit, member, name, post, react, seeded};

const ADMIN: u8 = 0;
const ANA: u8 = 1;
const BO: u8 = 2;

/// An item, as plain values to compare.
#[derive(Debug, PartialEq)]
enum Line {
    Shown { text: String, is_edited: bool, reactions: Vec<(String, Vec<PublicKey>)> },
    Deleted(Deletion),
}

fn message(name: MessageRef, position: u32, action: Action) -> Message<u32> {
    // Each claims to be older than the one before, which must not matter.
    let envelope = Envelope::new(action, Timestamp(u64::from(u32::MAX - position)));
    Message { name, position, is_from_admin: name.sender == member(ADMIN), envelope }
}

/// Ana's post `first`, and then these messages in the channel's order, each with its place as its id.
fn after_a_post(actions: impl IntoIterator<Item = (u8, Action)>) -> Vec<Message<u32>> {
    let all = [(ANA, post("first"))].into_iter().chain(actions);
    (0..).zip(all).map(|(at, (sender, action))| message(name(sender, at), at, action)).collect()
}

fn first() -> MessageRef {
    name(ANA, 0)
}

fn lines(messages: &[Message<u32>]) -> Vec<Line> {
    let line = |item: Item<u32>| match item.state {
        State::Shown { body, is_edited, reactions, .. } => Line::Shown {
            text: body.as_text().to_owned(),
            is_edited,
            reactions: reactions
                .into_iter()
                .map(|it| (it.emoji.as_str().to_owned(), it.by))
                .collect(),
        },
        State::Deleted(deletion) => Line::Deleted(deletion),
        other => panic!("{other:?}"),
    };
    assert_eq!(fold(messages), fold(messages.iter().rev()));
    fold(messages).into_iter().map(line).collect()
}

fn shown(text: &str, is_edited: bool, reactions: &[(&str, &[u8])]) -> Line {
    let reaction =
        |(emoji, by): &(&str, &[u8])| (emoji.to_string(), by.iter().copied().map(member).collect());
    Line::Shown {
        text: text.to_owned(),
        is_edited,
        reactions: reactions.iter().map(reaction).collect(),
    }
}

#[test]
fn the_authors_last_edit_wins_and_nobody_elses_counts() {
    let edits = [(ANA, "second"), (ANA, "third"), (BO, "forged"), (ADMIN, "forged")];
    let messages = after_a_post(edits.map(|(by, text)| (by, edit(first(), text))));
    assert_eq!(lines(&messages), [shown("third", true, &[])]);
}

#[test]
fn an_id_that_another_member_reuses_names_another_message() {
    let mut messages = after_a_post([(BO, edit(name(BO, 0), "bo's own"))]);
    messages.push(message(name(BO, 0), 9, post("same id")));
    assert_eq!(lines(&messages), [shown("first", false, &[]), shown("bo's own", true, &[])]);
}

#[test]
fn a_deletion_by_the_author_or_an_admin_beats_later_edits_and_reactions() {
    let delete = || Action::Delete { target: first() };
    for (deleters, expected) in [
        (&[ANA][..], Line::Deleted(Deletion::ByAuthor)),
        (&[ADMIN], Line::Deleted(Deletion::ByAdmin(member(ADMIN)))),
        (&[ADMIN, ANA], Line::Deleted(Deletion::ByAuthor)),
        (&[BO], shown("again", true, &[("👍", &[BO])])),
    ] {
        let later = [(ANA, edit(first(), "again")), (BO, react(first(), "👍", false))];
        let messages = after_a_post(deleters.iter().map(|by| (*by, delete())).chain(later));
        let mut relations = Relations::new(first());
        messages.iter().for_each(|it| relations.add(it));
        let is_bare = relations.edit().is_none() && relations.reactions().is_empty();
        assert_eq!(is_bare, matches!(expected, Line::Deleted(_)));
        assert_eq!(lines(&messages), [expected]);
    }
}

#[test]
fn each_member_shows_an_emoji_once_until_it_takes_it_back() {
    let choices = [
        (BO, "b", false),
        (ANA, "a", false),
        (ANA, "b", false),
        (ANA, "b", false),
        (BO, "a", true),
        (BO, "c", false),
        (BO, "c", true),
    ];
    let messages = after_a_post(choices.map(|(by, emoji, back)| (by, react(first(), emoji, back))));
    assert_eq!(lines(&messages), [shown("first", false, &[("b", &[BO, ANA]), ("a", &[ANA])])]);
}

#[test]
fn what_refers_to_an_unknown_message_or_to_no_post_leaves_no_trace() {
    let (unknown, an_edit) = (name(ANA, 99), name(ANA, 1));
    let actions = [unknown, an_edit].into_iter().flat_map(|target| {
        [edit(target, "lost"), Action::Delete { target }, react(target, "👍", false)]
    });
    let actions = [edit(first(), "second")].into_iter().chain(actions);
    assert_eq!(lines(&after_a_post(actions.map(|it| (ANA, it)))), [shown("second", true, &[])]);
}

#[test]
fn a_reply_keeps_its_target_through_an_edit_unless_that_is_itself() {
    let reply = |to| Action::Post { body: Body::text("re").unwrap(), reply_to: Some(to) };
    let messages = after_a_post([
        (BO, reply(first())),
        (BO, reply(name(BO, 2))),
        (BO, edit(name(BO, 1), "re!")),
    ]);
    let answered = |item: Item<u32>| match item.state {
        State::Shown { reply_to, .. } => reply_to,
        other => panic!("{other:?}"),
    };
    assert_eq!(
        Vec::from_iter(fold(&messages).into_iter().map(answered)),
        [None, Some(first()), None]
    );
}

#[test]
fn of_two_messages_under_one_name_the_first_in_the_channel_counts() {
    let mut messages = after_a_post([]);
    messages.push(message(first(), 5, post("for the others")));
    assert_eq!(lines(&messages), [shown("first", false, &[])]);
}

#[test]
fn ten_thousand_edits_and_reactions_leave_as_much_as_the_last_few() {
    let flood = (0..10_000).map(|it: u32| it.to_string());
    let flood = flood.flat_map(|it| [(ANA, edit(first(), &it)), (BO, react(first(), &it, false))]);
    let messages = after_a_post([(ANA, react(first(), "mine", false))].into_iter().chain(flood));
    let sum = |messages: &mut dyn Iterator<Item = &Message<u32>>| {
        let mut relations = Relations::new(first());
        messages.for_each(|it| relations.add(it));
        relations
    };
    let last_few = messages[..2].iter().chain(&messages[messages.len() - 2 * MAX_REACTIONS..]);
    let whole = sum(&mut messages.iter());
    assert!(whole == sum(&mut { last_few }) && whole == sum(&mut messages.iter().rev()));
    let [Line::Shown { text, reactions, .. }] = &lines(&messages)[..] else { panic!() };
    assert_eq!((&**text, reactions.len(), &*reactions[0].0), ("9999", 1 + MAX_REACTIONS, "mine"));
}

/// The rules as a reader would apply them who has all messages, and goes through them in the channel's order.
fn read_in_order(messages: &[Message<u32>]) -> Vec<Line> {
    let is_first = |it: &&Message<u32>| {
        !messages.iter().any(|other| other.name == it.name && other.position < it.position)
    };
    let counted: Vec<_> = messages.iter().filter(is_first).collect();
    let mut lines = Vec::new();
    for original in &counted {
        let Action::Post { body, .. } = &original.envelope.action else { continue };
        let (mut edited, mut deletion, mut choices) = (None, None, Vec::new());
        for it in counted.iter().filter(|it| it.envelope.action.target() == Some(original.name)) {
            let (by, is_author) = (it.name.sender, it.name.sender == original.name.sender);
            match &it.envelope.action {
                Action::Edit { body, .. } if is_author => edited = Some(body),
                Action::Delete { .. } if is_author => deletion = Some(Deletion::ByAuthor),
                Action::Delete { .. } if it.is_from_admin => {
                    deletion = deletion.or(Some(Deletion::ByAdmin(by)))
                }
                Action::React { emoji, is_retracted, .. } => {
                    choices.push((by, emoji, *is_retracted));
                    if choices.iter().filter(|it| it.0 == by).count() > MAX_REACTIONS {
                        choices.remove(choices.iter().position(|it| it.0 == by).unwrap());
                    }
                }
                _ => {}
            }
        }
        let mut reactions: Vec<(String, Vec<PublicKey>)> = Vec::new();
        for (at, &(by, emoji, is_retracted)) in choices.iter().enumerate() {
            if is_retracted || choices[at + 1..].iter().any(|it| (it.0, it.1) == (by, emoji)) {
                continue;
            }
            match reactions.iter_mut().find(|(held, _)| held == emoji.as_str()) {
                Some((_, members)) => members.push(by),
                None => reactions.push((emoji.as_str().to_owned(), vec![by])),
            }
        }
        let (text, is_edited) = (edited.unwrap_or(body).as_text().to_owned(), edited.is_some());
        lines.push(deletion.map_or(Line::Shown { text, is_edited, reactions }, Line::Deleted));
    }
    lines
}

/// Up to 500 messages of three members, most of which refer to one of three posts. Some reuse a name.
fn channels() -> impl Strategy<Value = Vec<Message<u32>>> {
    let target = prop_oneof![6 => Just(first()), 2 => (0..3u8).prop_map(|it| name(it, 1000))];
    let draft = (0..3u8, target, 0..200u32, 0..48u32, prop::bool::weighted(0.3), 0..600u32);
    prop::collection::vec(draft, 0..500).prop_map(|drafts| {
        let mut messages = after_a_post([]);
        for (at, (sender, target, kind, emoji, flag, id)) in (1..).zip(drafts) {
            let (id, action) = match kind {
                0 => (id, Action::Delete { target }),
                1..10 => (if flag { 1000 } else { id }, post(&at.to_string())),
                10..40 => (id, edit(target, &at.to_string())),
                _ => (id, react(target, &emoji.to_string(), flag)),
            };
            messages.push(Message {
                is_from_admin: sender != ANA && flag,
                ..message(name(sender, id), at, action)
            });
        }
        messages
    })
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn any_order_and_any_repeats_give_the_timeline_of_a_reader_who_goes_in_order(
        (messages, arrivals) in channels().prop_flat_map(|messages| {
            let repeats = prop::collection::vec(0..messages.len(), 0..messages.len());
            let arrivals = (Just(messages.len()), repeats).prop_map(|(len, repeats)| Vec::from_iter((0..len).chain(repeats)));
            (Just(messages), arrivals.prop_shuffle())
        }),
    ) {
        let arrived: Vec<_> = arrivals.iter().map(|at| messages[*at].clone()).collect();
        prop_assert_eq!(lines(&arrived), read_in_order(&messages));
        prop_assert_eq!(fold(&arrived), fold(&messages));

        // `fold` adds in the order of names, so the order of arrival is tried on `Relations` itself.
        let [in_order, as_arrived] = [&messages, &arrived].map(|messages| {
            let mut relations = Relations::new(first());
            messages.iter().for_each(|it| relations.add(it));
            relations
        });
        prop_assert_eq!(in_order, as_arrived);
    }
}
