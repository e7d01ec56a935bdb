//! A shell for blobs in memory: the real client and server, on pipes that can be cut.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::Cursor;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ampoule::engine::blob::{
    self, Blob, BlobStore, BundledPieces, Client, LocalCopy, Network, Pipe, RelayAccess, Sealer,
};
use ampoule::engine::{BatchReader, BlobFiles, Chore, Located, MessagePath, RelayEngine};
use ampoule::{AttachmentDraft, ChannelId, ErrorKind, GroupId, Result};
use bytes::Bytes;
use rand::RngExt;

use crate::world::World;

/// The files of blobs. They are durable at once, so only the homes fail.
#[derive(Default)]
pub struct Files {
    pub at_relay: Pieces,
    caches: BTreeMap<usize, Cache>,
    /// How many more messages the pipes carry, if they are to break.
    pub fuse: Rc<Cell<Option<usize>>>,
    pub link: Rc<Link>,
}

/// How the connections of transfers behave.
#[derive(Default)]
pub struct Link {
    /// How many messages one end sends before its connection breaks.
    pub lifetime: Cell<Option<usize>>,
    /// Whether the relay never learns that a connection has broken.
    pub breaks_silently: Cell<bool>,
    /// How many milliseconds the relay takes to store a piece.
    pub storing_time: Cell<u64>,
    /// How many bytes have been sent.
    pub carried: Cell<usize>,
    /// The milliseconds for which transfers have been polled.
    clock: Cell<u64>,
}

/// The relay's pieces, on storage that is as slow as the link says.
struct SlowPieces(Pieces, Rc<Link>);

#[derive(Clone, Default)]
pub struct Pieces(pub Rc<RefCell<BTreeMap<(Blob, u32), Bytes>>>);

#[derive(Clone, Default)]
pub struct Cache(Rc<RefCell<BTreeMap<Blob, Vec<u8>>>>);

type Queue = Rc<RefCell<VecDeque<Bytes>>>;

/// One end of a connection. It is closed once the other end is dropped.
struct MemoryPipe {
    incoming: Queue,
    outgoing: Queue,
    fuse: Rc<Cell<Option<usize>>>,
    link: Rc<Link>,
    sent: usize,
}

/// The relay's ends of the connections that have been dialled and not accepted yet.
#[derive(Clone)]
struct Backlog {
    pipes: Rc<RefCell<Vec<MemoryPipe>>>,
    fuse: Rc<Cell<Option<usize>>>,
    link: Rc<Link>,
}

struct RelayInWorld<'w>(RefCell<&'w mut World>);

impl World {
    /// Queues `data` as an attachment in a group's first channel.
    pub fn attach(&mut self, phone: usize, group: GroupId, data: &[u8]) -> Result<MessagePath> {
        let (channel, draft) = (ChannelId::general(group), AttachmentDraft::new("data"));
        let key = self.command(phone, |tx| tx.attachments().prepare(group, channel, &draft))?;
        let (mut sealed, cache) = (Vec::new(), self.cache(phone));
        let mut sealer = Sealer::new(key, &mut sealed);
        sealer.add(data, |_| Ok(()))?;
        let pointer = sealer.finish()?;
        let keep = |blob: &Blob| cache.keep(sealed, blob);
        let message = self.command(phone, |tx| {
            tx.attachments().queue((group, channel), (&draft, pointer), keep)
        })?;
        Ok(MessagePath { group, channel, message })
    }

    /// Makes a device's uploads, and takes the history that is left for it.
    pub fn transfer(&mut self, phone: usize) -> Result<()> {
        let cache = self.cache(phone);
        self.command(phone, |tx| tx.sharing().prepare_shares(&cache))?;
        for upload in self.command(phone, |tx| tx.attachments().uploads())? {
            let sealed = cache.0.borrow()[&upload.blob].clone();
            let mut copy = LocalCopy::open(upload.blob, Cursor::new(sealed))?;
            let outcome = self.with_client(phone, async |client| {
                client.upload(&mut copy, upload.is_temporary, drop).await
            });
            self.command(phone, |tx| tx.attachments().finish_upload(upload, outcome))?
                .map_or(Ok(()), Err)?;
        }
        for import in self.command(phone, |tx| tx.sharing().imports())? {
            let mut copy = LocalCopy::open(import.blob, Cursor::new(Vec::new()))?;
            self.with_client(phone, async |client| client.fetch(&mut copy, drop).await)?;
            let mut batches = BatchReader::start(copy.into_plaintext(&import.key))?;
            while let Some(batch) = batches.next_batch()? {
                self.command(phone, |tx| tx.import_history(&import, &batch))?;
            }
            self.command(phone, |tx| tx.sharing().finish_import(&import, Ok(())))?;
        }
        Ok(())
    }

    pub fn locate(&mut self, phone: usize, path: MessagePath) -> Result<Located> {
        self.command(phone, |tx| tx.attachments().locate(path))
    }

    /// Fetches an attachment from the relay, with a device's key.
    pub fn download(
        &mut self,
        phone: usize,
        Located { blob, key, .. }: &Located,
    ) -> Result<Vec<u8>> {
        let (mut copy, mut data) = (LocalCopy::open(*blob, Cursor::new(Vec::new()))?, Vec::new());
        self.with_client(phone, async |client| {
            client.read((&mut copy, key), 0..u64::MAX, &mut data, drop).await
        })?;
        Ok(data)
    }

    /// Has the relay take the attachments of a bundle, and returns how many it lacked.
    pub fn restore_blobs(&mut self, mut bundle: &[u8]) -> Result<u64> {
        let wanted = blob::blobs_in(&mut { bundle })?;
        let store = SlowPieces(self.blob_files.at_relay.clone(), Rc::default());
        let relay = RelayInWorld(RefCell::new(self));
        let restoring = blob::restore(BundledPieces::start(&mut bundle, &wanted)?, &relay, &store);
        match pin!(restoring).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => panic!("nothing in it waits"),
        }
    }

    /// Lets time pass, has the relay do its chores, and returns how many blobs it still has pieces of.
    pub fn blobs_after(&mut self, seconds: u64) -> usize {
        self.wait(seconds);
        let pieces = self.blob_files.at_relay.clone();
        for chore in self.call_relay(RelayEngine::chores).unwrap() {
            let Chore::Delete(blob) = chore else { panic!("only a mirror fetches") };
            pieces.0.borrow_mut().retain(|(held, _), _| *held != blob);
            self.call_relay(|relay| relay.finish_chore(chore)).unwrap();
        }
        pieces.0.borrow().keys().map(|(blob, _)| blob).collect::<BTreeSet<_>>().len()
    }

    pub fn cache(&mut self, phone: usize) -> Cache {
        self.blob_files.caches.entry(phone).or_default().clone()
    }

    /// Polls `work` and the relay's side of each of its connections in turn, each millisecond, until it ends.
    fn with_client(
        &mut self,
        phone: usize,
        work: impl AsyncFnOnce(&mut Client<Backlog>) -> Result<()>,
    ) -> Result<()> {
        let key = self.command(phone, |tx| Ok(tx.attachments().transfer_key()))?;
        let (fuse, link) = (self.blob_files.fuse.clone(), self.blob_files.link.clone());
        let backlog = Backlog { pipes: Rc::default(), fuse, link: link.clone() };
        let mut client = Client::new(backlog.clone(), key);
        let store = &SlowPieces(self.blob_files.at_relay.clone(), link.clone());
        let (relay, cx) =
            (&RelayInWorld(RefCell::new(self)), &mut Context::from_waker(Waker::noop()));
        let mut work = pin!(work(&mut client));
        let mut servers = Vec::<Pin<Box<dyn Future<Output = Result<()>>>>>::new();
        for millis in 1..100_000 {
            link.clock.update(|clock| clock + 1);
            if millis % 1000 == 0 {
                relay.0.borrow_mut().wait(1);
            }
            let outcome = work.as_mut().poll(cx);
            for mut pipe in backlog.pipes.take() {
                let challenge = relay.0.borrow_mut().rng.random();
                servers.push(Box::pin(async move {
                    blob::serve(&mut pipe, challenge, relay, store).await
                }));
            }
            servers.retain_mut(|server| server.as_mut().poll(cx).is_pending());
            if let Poll::Ready(outcome) = outcome {
                return outcome;
            }
        }
        panic!("the transfer never ends");
    }
}

impl Pipe for MemoryPipe {
    async fn send(&mut self, message: Bytes) -> Result<()> {
        if self.fuse.get() == Some(0) || self.link.lifetime.get() == Some(self.sent) {
            return Err(ErrorKind::Unreachable.because("the connection is cut"));
        }
        self.fuse.set(self.fuse.get().map(|left| left - 1));
        self.sent += 1;
        self.link.carried.update(|carried| carried + message.len());
        self.outgoing.borrow_mut().push_back(message);
        Ok(())
    }

    async fn receive(&mut self) -> Result<Bytes> {
        std::future::poll_fn(|_| match self.incoming.borrow_mut().pop_front() {
            Some(message) => Poll::Ready(Ok(message)),
            None if Rc::strong_count(&self.incoming) > 1 || self.link.breaks_silently.get() => {
                Poll::Pending
            }
            None => Poll::Ready(Err(ErrorKind::Unreachable.because("the connection is closed"))),
        })
        .await
    }
}

impl Network for Backlog {
    type Pipe = MemoryPipe;

    async fn dial(&mut self) -> Result<MemoryPipe> {
        let (up, down) = (Queue::default(), Queue::default());
        let (fuse, link) = (&self.fuse, &self.link);
        let end = |incoming, outgoing| MemoryPipe {
            incoming,
            outgoing,
            fuse: fuse.clone(),
            link: link.clone(),
            sent: 0,
        };
        self.pipes.borrow_mut().push(end(up.clone(), down.clone()));
        Ok(end(down, up))
    }

    async fn pause(&mut self, time: Duration) {
        self.link.sleep(time.as_millis() as u64).await;
    }
}

impl Link {
    async fn sleep(&self, millis: u64) {
        let end = self.clock.get() + millis;
        std::future::poll_fn(|cx| {
            // A set of futures polls only those that have been woken.
            cx.waker().wake_by_ref();
            if self.clock.get() < end { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }
}

impl RelayAccess for RelayInWorld<'_> {
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut RelayEngine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.borrow_mut().call_relay(work)
    }
}

impl BlobStore for SlowPieces {
    async fn get(&self, blob: Blob, piece: u32) -> Result<Option<Bytes>> {
        Ok(self.0.0.borrow().get(&(blob, piece)).cloned())
    }

    async fn put(&self, blob: Blob, piece: u32, bytes: Bytes) -> Result<()> {
        self.1.sleep(self.1.storing_time.get()).await;
        self.0.0.borrow_mut().insert((blob, piece), bytes);
        Ok(())
    }

    async fn list(&self, blob: Blob) -> Result<BTreeSet<u32>> {
        Ok(self
            .0
            .0
            .borrow()
            .range((blob, 0)..=(blob, u32::MAX))
            .map(|((_, piece), _)| *piece)
            .collect())
    }

    async fn delete(&self, blob: Blob) -> Result<()> {
        self.0.0.borrow_mut().retain(|(held, _), _| *held != blob);
        Ok(())
    }
}

impl BlobFiles for Cache {
    type Draft = Vec<u8>;

    fn draft(&self) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn keep(&self, draft: Vec<u8>, blob: &Blob) -> Result<()> {
        self.0.borrow_mut().insert(*blob, draft);
        Ok(())
    }
}
