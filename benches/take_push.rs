//! A program that does nothing but take a push, as a phone's notification extension does. The part `phone` of the
//! benchmarks runs it.
//!
//! It prints its memory as Linux shows it, an empty line, and the texts that are to be shown.

use ampoule::{Home, HomeKey, Node};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args_os().nth(1).ok_or("give a home that is locked with 32 sevens")?;
    let shown = Node::receive_push(Home::at(path).key(HomeKey::from_bytes(&[7; 32]))).await?;
    println!("{}", std::fs::read_to_string("/proc/self/status")?);
    for message in shown.iter().filter_map(|notification| notification.message.as_ref()) {
        println!("{}", message.text().unwrap_or_default());
    }
    Ok(())
}
