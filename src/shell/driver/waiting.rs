//! The two states in which the worker puts jobs off: while another process writes, and while it is suspended.

use tokio::sync::{oneshot, watch};

use super::Job;
use super::worker::Worker;
use crate::engine::{Engine, Report};
use crate::shell::SpareKeeper;
use crate::shell::writers::POLL_TIME;

impl<E: Engine> Worker<E> {
    /// Waits until no other process writes, or patience runs out, and serves reads meanwhile. The write that follows
    /// reports the failure.
    pub(super) fn await_turn(&mut self) {
        let Some(writers) = self.writers.clone() else { return };
        let mut waiting = None;
        while !self.is_stopping
            && writers.is_taken()
            && waiting.get_or_insert_with(|| writers.begin_waiting()).check_timeout().is_ok()
        {
            match self.queue.recv_timeout(POLL_TIME) {
                Ok(Job::Read(read)) => self.read(read),
                Ok(Job::Suspend(reply)) => {
                    waiting = None;
                    self.suspend(reply);
                }
                Ok(job) => self.deferred.push_back(job),
                Err(_) => {}
            }
        }
    }

    /// Lets go of all sockets and locks, and waits for a resumption or a stop.
    pub(super) fn suspend(&mut self, reply: oneshot::Sender<Vec<watch::Receiver<()>>>) {
        if let Err(error) = self.engine.close() {
            tracing::debug!("nothing is erased before the suspension: {error}");
        }
        self.engine.suspend();
        self.dispatch(Ok(()));
        self.observe(Report::Disconnected);
        self.spare.iter_mut().for_each(SpareKeeper::refresh);
        let _ = reply.send(self.close_ports());
        while let Ok(job) = self.queue.recv() {
            match job {
                Job::Resume => return self.engine.resume(),
                Job::Suspend(reply) => drop(reply.send(Vec::new())),
                Job::Stop(_) => {
                    self.is_stopping = true;
                    return self.deferred.push_front(job);
                }
                // Whatever others commit meanwhile is taken in after the resumption.
                Job::Wake(None) => {}
                job => self.deferred.push_back(job),
            }
        }
    }
}
