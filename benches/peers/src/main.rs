//! Times the peers for the benchmark `targets`, which runs this between its own rounds.
//!
//! `messages COUNT` prints a line for each peer: its name, the seconds to seal and to open a message, and
//! the bytes added. `removal MEMBERS` prints the seconds that mls-rs takes to write and to read one, and
//! `durable COUNT` those that it takes to open and store a message of a backlog.

mod durable;
mod peers;
mod removal;

const MESSAGE: &[u8; 256] = &[b'x'; 256];
const SENDERS: usize = 10;

fn main() {
    let [_, work, count] = std::env::args().collect::<Vec<_>>().try_into().unwrap();
    let count: usize = count.parse().unwrap();
    if work == "removal" {
        let [write, read] = removal::mls_rs(count).map(|time| time.as_secs_f64());
        return println!("mls-rs\t{write}\t{read}");
    } else if work == "durable" {
        return println!("mls-rs\t{}", durable::mls_rs(count).as_secs_f64() / count as f64);
    }
    for (name, peer) in peers::PEERS {
        let run = peer(SENDERS, count);
        let [seal, open] = [run.seal, run.open].map(|time| time.as_secs_f64() / count as f64);
        println!("{name}\t{seal}\t{open}\t{}", run.bytes / count - MESSAGE.len());
    }
}
