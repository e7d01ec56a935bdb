//! A message's envelope: whatever decodes is written back as the same envelope, and folds.

use ampoule_conversation::{
    Action, Attachment, Body, Emoji, Envelope, Message, MessageRef, Pointer, Timestamp, fold,
};
use ampoule_journal::{MessageId, PublicKey, Secret};

const NAME: MessageRef =
    MessageRef { sender: PublicKey::from_bytes([1; 32]), id: MessageId::from_bytes([2; 16]) };

pub fn seeds() -> Vec<Vec<u8>> {
    let poll = Body::custom("application/poll", vec![0, 255], "a poll").unwrap();
    let pointer = Pointer { key: Secret::filled(|key| key.fill(3)), hash: [4; 32], size: 5 };
    let attachment = Attachment::new(pointer.clone(), "a.png", "image/png", Some(vec![6])).unwrap();
    let actions = [
        Action::Post { body: Body::attachment(attachment, "look").unwrap(), reply_to: None },
        Action::ShareHistory { pointer, with: vec![NAME.sender], is_post_quantum: true },
        Action::Post { body: Body::text("héllo").unwrap(), reply_to: Some(NAME) },
        Action::Edit { target: NAME, body: poll.mentioning([NAME.sender]).unwrap() },
        Action::Delete { target: NAME },
        Action::React { target: NAME, emoji: Emoji::new("👍").unwrap(), is_retracted: true },
    ];
    actions.map(|action| Envelope::new(action, Timestamp(1_800_000_000_000)).encode()).into()
}

pub fn run(input: &[u8]) {
    let Ok(Some(envelope)) = Envelope::decode(input) else { return };
    assert_eq!(Envelope::decode(&envelope.encode()), Ok(Some(envelope.clone())));
    let is_post = matches!(envelope.action, Action::Post { .. });
    let message = Message { name: NAME, position: 0, is_from_admin: true, envelope };
    assert_eq!(fold([&message]).len(), usize::from(is_post));
}
