//! Syncs a home, reads the group `team` to its end, and prints the characters read and the seconds for each of the two.

use std::time::Instant;

use ampoule::{Node, Page};

const PAGE_LEN: usize = 1000;

#[tokio::main]
async fn main() -> ampoule::Result<()> {
    let node = Node::open(std::env::args().nth(1).unwrap_or_default()).await?;
    let start = Instant::now();
    node.sync().await?;
    let (synced, channel) = (start.elapsed(), node.group("team").await?.general());
    let (mut page, mut read) = (Page::first(PAGE_LEN), 0);
    while let messages @ [.., last] = &channel.history(page).await?[..] {
        read += messages.iter().filter_map(|it| it.text()).map(str::len).sum::<usize>();
        page = Page::after(last.position.clone(), PAGE_LEN);
    }
    println!("{read} {} {}", synced.as_secs_f64(), (start.elapsed() - synced).as_secs_f64());
    node.close().await
}
