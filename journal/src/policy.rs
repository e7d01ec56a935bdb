//! A group's settings, and the arithmetic of AMP's dual window.

use serde::{Deserialize, Serialize};

use crate::Generation;

const DAY: u64 = 24 * 60 * 60;

/// What a group's admins have decided (AMP §11). Durations are in seconds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Policy {
    /// The skip window of channels that do not override it. Unset means [`Window::DEFAULT`].
    pub skip_window: Option<Window>,
    /// How long a superseded key is kept for a seat that has not moved on. Default: 14 days. With a
    /// longer horizon, messages can arrive later and still be read, but a thief who copies the
    /// device gets more old keys.
    pub horizon: u64,
    /// The age at which a root is replaced. Default: 7 days. Each root costs a wrap per seat.
    pub rekey_every: u64,
    /// How long devices keep a message's content. Default: for ever.
    pub keep_messages: Option<u64>,
    /// How many bytes of plaintext a seat may seal in an hour. Default: any number.
    pub flow_budget: Option<u64>,
    /// The cipher of new roots.
    pub suite: Suite,
    /// Whether roots are also wrapped to each member's recovery key. Default: yes, so the kit
    /// gives back history, and whoever has the kit and its passphrase can read it.
    pub recoverable: bool,
}

/// The cipher that seals a root's messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Suite {
    /// AES-256-GCM, the faster one wherever the processor has AES instructions.
    #[default]
    #[serde(rename = "aes256")]
    Aes256Gcm,
    /// ChaCha20-Poly1305.
    #[serde(rename = "chacha20")]
    ChaCha20Poly1305,
}

/// AMP's skip window W, from 16 to 65,536. All window arithmetic is here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Window(u32);

impl Default for Policy {
    fn default() -> Self {
        Self {
            skip_window: None,
            horizon: 14 * DAY,
            rekey_every: 7 * DAY,
            keep_messages: None,
            flow_budget: None,
            suite: Suite::default(),
            recoverable: true,
        }
    }
}

impl Policy {
    /// The skip window in force where no checkpoint overrides it.
    pub fn window(&self) -> Window {
        self.skip_window.unwrap_or(Window::DEFAULT)
    }
}

impl Window {
    /// AMP §2.2.
    pub const DEFAULT: Self = Self(1024);
    /// The smallest.
    pub const MIN: Self = Self(16);
    /// The largest.
    pub const MAX: Self = Self(65_536);

    /// The window of this size, if it is in range.
    pub fn new(size: u32) -> Option<Self> {
        (Self::MIN.0..=Self::MAX.0).contains(&size).then_some(Self(size))
    }

    /// The size W, in generations.
    pub fn get(self) -> u32 {
        self.0
    }

    /// Whether `at` is in window A, `[G, G + W]` (AMP §6.1).
    #[doc(hidden)]
    pub fn in_a(self, base: Generation, at: Generation) -> bool {
        distance(base, at).is_some_and(|d| d <= self.size())
    }

    /// Whether `at` is in window A or B, `[G, G + 2W]` (AMP §6.1).
    #[doc(hidden)]
    pub fn in_dual(self, base: Generation, at: Generation) -> bool {
        distance(base, at).is_some_and(|d| d <= 2 * self.size())
    }

    /// Whether messages under a checkpoint at `base` can bring the ratchet to `at`:
    /// `[G, G + 2W + 1]`. The next checkpoint, and a proposal, must lie there.
    #[doc(hidden)]
    pub fn reaches(self, base: Generation, at: Generation) -> bool {
        distance(base, at).is_some_and(|d| d <= 2 * self.size() + 1)
    }

    /// The spacing rule: whether a routine bump may be proposed at `at` (AMP §5.2).
    #[doc(hidden)]
    pub fn is_spaced(self, base: Generation, at: Generation) -> bool {
        distance(base, at).is_some_and(|d| d >= self.size() / 2)
    }

    fn size(self) -> u64 {
        self.0.into()
    }
}

fn distance(base: Generation, at: Generation) -> Option<u64> {
    at.0.checked_sub(base.0)
}

impl TryFrom<u32> for Window {
    type Error = &'static str;

    fn try_from(size: u32) -> Result<Self, Self::Error> {
        Self::new(size).ok_or("a skip window is 16 to 65536")
    }
}

impl From<Window> for u32 {
    fn from(window: Window) -> Self {
        window.0
    }
}
