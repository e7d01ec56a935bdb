//! The work that all benchmarks share: groups in memory, on the real protocol crates.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use ampoule_amp::{Batching, Delivery, Env, Error, Keyring, Outgoing, Participant, XWingCard};
use ampoule_conversation::{Action, Body, Envelope, Timestamp};
use ampoule_journal::{
    Backlog, ChannelId, FactSet, GroupId, MAX_PLAINTEXT_LEN, Place, Policy, Role, SigningKey,
    StoreError,
};
use ampoule_reduce::Reducer;
use bytes::Bytes;
use rand::rngs::SysRng;
use rand_core::UnwrapErr;

pub type Result<T = ()> = std::result::Result<T, Error>;

/// How many entries are merged at a time in a catch-up: what one page of ALSP holds.
const PAGE: usize = 2048;

/// How many members send, and how many messages each before the next one's turn.
const SENDERS: usize = 10;
const TURN: usize = 10;

/// A device with one group.
pub struct Member {
    pub keys: Keyring,
    pub facts: FactSet,
    pub participant: Participant,
    text: Arc<Text>,
    /// When each delivered message was sent, of those that have `text`.
    pub opened: Vec<Timestamp>,
}

/// The text of every message.
pub struct Text {
    body: Body,
    /// Whether it fits a fact when it is padded. If not, it goes without an envelope, as an app's would.
    has_envelope: bool,
}

/// Senders in one group, a reader that has been away since it was added, and the group's log.
pub struct Crowd {
    pub group: GroupId,
    pub senders: Vec<Member>,
    /// All who do not send. The first is the reader.
    pub others: Vec<Keyring>,
    pub log: Vec<Bytes>,
    /// How much of `log` each sender has.
    seen: Vec<usize>,
}

/// A reducer part of the way through a log.
pub struct Replica {
    pub reducer: Reducer,
    facts: FactSet,
}

impl Member {
    pub fn new(mut keys: Keyring, group: GroupId, text: Arc<Text>) -> Result<Self> {
        let mut facts = FactSet::new();
        let participant =
            with_env(&mut facts, &mut keys, &mut |_| (), |env| Participant::load(env, group))?;
        Ok(Self { keys, facts, participant, text, opened: Vec::new() })
    }

    pub fn act<T>(
        &mut self,
        work: impl FnOnce(&mut Participant, &mut Env<'_, FactSet>) -> Result<T>,
    ) -> Result<T> {
        let Self { keys, facts, participant, text, opened } = self;
        let read =
            &mut |plaintext: Option<&[u8]>| opened.extend(plaintext.and_then(|it| text.read(it)));
        with_env(facts, keys, read, |env| work(participant, env))
    }

    /// Stores, authenticates, reduces and opens.
    pub fn receive(&mut self, entries: &[Bytes]) -> Result {
        entries.chunks(PAGE).try_for_each(|page| {
            let placed = place(&mut self.facts, page);
            self.act(|participant, env| participant.receive(env, &placed))
        })
    }

    /// The same for a backlog in any order.
    pub fn receive_shuffled(&mut self, entries: &[Bytes]) -> Result {
        let mut backlog = Backlog::default();
        for page in entries.chunks(PAGE) {
            let in_turn = backlog.screen(&place(&mut self.facts, page));
            self.act(|participant, env| participant.receive(env, &in_turn))?;
        }
        while let page @ [_, ..] = &backlog.next_page(&self.facts)?[..] {
            let placed: Vec<_> = page.iter().map(|(place, entry)| (*place, &entry[..])).collect();
            self.act(|participant, env| participant.receive(env, &placed))?;
        }
        Ok(())
    }

    /// Puts `count` messages in envelopes, draws their ids and seals them, with whatever root, bump or checkpoint is due.
    pub fn seal(&mut self, count: usize, batching: Batching) -> Result {
        self.seal_dated(SystemTime::now(), count, batching)
    }

    /// The same for messages that say they were sent at `time`.
    pub fn seal_dated(&mut self, time: SystemTime, count: usize, batching: Batching) -> Result {
        let Self { keys, facts, participant, text, .. } = self;
        with_env(facts, keys, &mut |_| (), |env| {
            let plaintexts: Vec<_> = (0..count).map(|_| text.write(time)).collect();
            let ids = participant.draw_ids(count, env.rng).into_iter();
            let messages: Vec<_> =
                ids.zip(&plaintexts).map(|(id, plaintext)| Outgoing { id, plaintext }).collect();
            participant
                .seal(env, ChannelId::general(participant.group()), &messages, batching)
                .map(drop)
        })
    }

    /// What it has written or received past `place`. The entries share one buffer, as those of a frame do.
    pub fn entries_after(&self, place: Place) -> Vec<Bytes> {
        let entries: Vec<_> = self.facts.after(place).collect();
        let mut buffer = Bytes::from(entries.concat());
        entries.iter().map(|entry| buffer.split_to(entry.len())).collect()
    }

    /// Fails unless it has been delivered exactly this many plaintexts intact.
    pub fn expect(&self, opened: usize) -> Result {
        let right = self.opened.len();
        let wrong =
            || StoreError::new(format!("{right} of {opened} messages came out right")).into();
        (right == opened).then_some(()).ok_or_else(wrong)
    }
}

impl Text {
    pub fn new(len: usize) -> Result<Arc<Self>> {
        let letters: String = ('a'..='z').cycle().take(len).collect();
        let body = Body::text(letters).map_err(StoreError::new)?;
        let mut text = Self { body, has_envelope: true };
        text.has_envelope = text.write(SystemTime::now()).len() <= MAX_PLAINTEXT_LEN;
        Ok(Arc::new(text))
    }

    /// The plaintext of a message that is sent at `now`.
    pub fn write(&self, now: SystemTime) -> Vec<u8> {
        if !self.has_envelope {
            return self.body.as_text().into();
        }
        Envelope::new(Action::Post { body: self.body.clone(), reply_to: None }, timestamp(now))
            .encode()
    }

    /// When a message was sent, if `plaintext` has this text. Without an envelope that time is 0.
    fn read(&self, plaintext: &[u8]) -> Option<Timestamp> {
        if !self.has_envelope {
            return (plaintext == self.body.as_text().as_bytes()).then_some(Timestamp(0));
        }
        let Envelope { action, sent_at, .. } = Envelope::decode(plaintext).ok()??;
        matches!(action, Action::Post { body, .. } if body == self.body).then_some(sent_at)
    }
}

impl Crowd {
    /// A post-quantum group of at least two members, whose messages have `len` bytes.
    pub fn new(members: usize, policy: Policy, len: usize) -> Result<Self> {
        let (xwing_cards, mut keys): (Vec<_>, Vec<_>) =
            (0..members).map(|number| keyring(&format!("m{number}"))).unzip();
        let founding = Participant::found(&keys[0], "bench", policy, &[], &mut UnwrapErr(SysRng))?;
        let cards: Vec<_> =
            keys[1..].iter().map(|it| (it.member().clone(), vec![it.card()])).collect();
        let (group, others) = (founding.group(), keys.split_off(SENDERS.min(members - 1)));
        let text = Text::new(len)?;
        let senders = keys
            .into_iter()
            .map(|keys| Member::new(keys, group, text.clone()))
            .collect::<Result<Vec<_>>>()?;
        let mut crowd =
            Self { group, seen: vec![0; senders.len()], senders, others, log: Vec::new() };
        crowd.turn(0, |founder| {
            founder.act(|participant, env| {
                *participant = founding.start(env)?;
                participant.state_xwing_cards(env, &xwing_cards.concat())?;
                participant.add(env, &cards, Role::Writer)
            })
        })?;
        Ok(crowd)
    }

    /// Has a sender catch up and run `work`, and appends what it writes to the log.
    pub fn turn<T>(
        &mut self,
        sender: usize,
        work: impl FnOnce(&mut Member) -> Result<T>,
    ) -> Result<T> {
        let member = &mut self.senders[sender];
        member.receive(&self.log[self.seen[sender]..])?;
        let before = member.facts.head();
        let value = work(member)?;
        self.log.extend(member.entries_after(before));
        self.seen[sender] = self.log.len();
        Ok(value)
    }

    /// The senders take turns until `count` more messages are sent singly. Each also acknowledges and
    /// votes, so the log has all the control facts of a real conversation.
    pub fn converse(&mut self, count: usize) -> Result {
        (0..count).step_by(TURN).enumerate().try_for_each(|(turn, start)| {
            self.turn(turn % self.senders.len(), |sender| {
                sender.act(|participant, env| participant.upkeep(env))?;
                sender.seal(TURN.min(count - start), Batching::OneByOne)
            })
        })
    }

    /// The reader, with nothing merged yet.
    pub fn reader(&self) -> Result<Member> {
        Member::new(self.others[0].clone(), self.group, self.senders[0].text.clone())
    }

    /// The first sender seals `count` messages, `batch` at a time, and `reader`, which has the whole log,
    /// opens each fact as it comes. Returns the time that each took.
    pub fn exchange(
        &mut self,
        reader: &mut Member,
        count: usize,
        batch: usize,
    ) -> Result<[Duration; 2]> {
        let (start, opened) = (self.log.len(), reader.opened.len());
        let seal = self.turn(0, |sender| {
            timed(|| (0..count / batch).try_for_each(|_| sender.seal(batch, Batching::Together)))
        })?;
        let open =
            timed(|| self.log[start..].chunks(1).try_for_each(|entry| reader.receive(entry)))?;
        reader.expect(opened + count).map(|()| [seal, open])
    }
}

impl Replica {
    pub fn new(group: GroupId) -> Self {
        Self { reducer: Reducer::new(group), facts: FactSet::new() }
    }

    pub fn merge(&mut self, entries: &[Bytes]) -> Result {
        entries.chunks(PAGE).try_for_each(|page| {
            let placed = place(&mut self.facts, page);
            self.reducer
                .merge(&mut self.facts, &placed)?
                .refused
                .first()
                .map_or(Ok(()), |(_, why)| Err(Error::Invalid(*why)))
        })
    }
}

/// The X-Wing cards of a new member's kit and first device, and that device.
pub fn keyring(name: &str) -> (Vec<XWingCard>, Keyring) {
    let rng = &mut UnwrapErr(SysRng);
    let authority = SigningKey::generate(rng);
    let mut keyring = Keyring::first_device(name, &authority, rng);
    keyring.enable_post_quantum(rng);
    ([XWingCard::of_kit(&authority)].into_iter().chain(keyring.xwing_card()).collect(), keyring)
}

pub fn timestamp(time: SystemTime) -> Timestamp {
    Timestamp(time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |it| it.as_millis() as u64))
}

pub fn timed(work: impl FnOnce() -> Result) -> Result<Duration> {
    let start = Instant::now();
    work().map(|()| start.elapsed())
}

/// Adds entries to a log, and pairs each with its place.
pub fn place<'a>(facts: &mut FactSet, entries: &'a [Bytes]) -> Vec<(Place, &'a [u8])> {
    entries.iter().map(|entry| (facts.push_shared(entry.clone()), &entry[..])).collect()
}

fn with_env<T>(
    store: &mut FactSet,
    keys: &mut Keyring,
    take: &mut dyn FnMut(Option<&[u8]>),
    work: impl FnOnce(&mut Env<'_, FactSet>) -> T,
) -> T {
    let inbox = &mut |delivery: Delivery<'_>| {
        take(delivery.plaintext);
        Ok(())
    };
    work(&mut Env { store, keys, rng: &mut UnwrapErr(SysRng), now: SystemTime::now(), inbox })
}
