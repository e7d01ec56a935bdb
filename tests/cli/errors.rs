//! The library's errors, as an app that words them itself sees them.

use std::error::Error as _;
use std::io;

use ampoule::{ErrorKind, Node, Remedy};

use crate::site::Site;

#[tokio::test]
async fn an_error_has_its_subject_and_remedy_and_only_the_command_line_names_a_command() {
    let site = Site::with_team(&["ana"]);
    let node = Node::open(site.path("ana")).await.unwrap();
    let error = node.group("tema").await.err().unwrap();
    assert_eq!(
        (error.kind(), error.subject(), error.remedies()),
        (ErrorKind::UnknownGroup, Some("tema"), &[Remedy::ListGroups][..])
    );
    assert_eq!(error.to_string(), "there is no group `tema` here; see the list of groups");
    site.fails("ana", &["read", "tema"], "there is no group `tema` here; see `group list`");
}

#[tokio::test]
async fn an_error_about_a_file_keeps_its_source() {
    let site = Site::new(&["ana"]);
    let (node, missing) = (Node::open(site.path("ana")).await.unwrap(), site.path("missing"));
    let error = node.import(&missing).await.unwrap_err();
    let source = error.source().and_then(|source| source.downcast_ref::<io::Error>());
    assert_eq!(source.map(io::Error::kind), Some(io::ErrorKind::NotFound));
    assert_eq!(error.subject(), missing.to_str());
}
