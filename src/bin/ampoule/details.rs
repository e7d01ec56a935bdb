//! `group set`: a group's title, description and picture.

use std::path::{Path, PathBuf};

use ampoule::{Picture, printable};
use clap::Args;
use serde_json::{Value, json};

use crate::input;
use crate::output::{Failure, Outcome};
use crate::session::Session;

#[derive(Args)]
pub struct SetArgs {
    /// The group's name or id
    group: String,
    /// Any printable text. An empty one clears it
    #[arg(long, allow_hyphen_values = true)]
    title: Option<String>,
    /// Any printable text, on one or more lines. An empty one clears it
    #[arg(long, allow_hyphen_values = true)]
    description: Option<String>,
    /// A PNG, JPEG, GIF or WebP image of at most 20 KiB
    #[arg(long, value_name = "FILE")]
    picture: Option<PathBuf>,
    /// Clear the picture
    #[arg(long, conflicts_with = "picture")]
    no_picture: bool,
}

impl SetArgs {
    pub fn changes_anything(&self) -> bool {
        self.title.is_some()
            || self.description.is_some()
            || self.picture.is_some()
            || self.no_picture
    }
}

pub async fn set(session: &mut Session, args: SetArgs) -> Outcome<(Value, String)> {
    let group = session.node.group(&args.group).await?;
    let details = if args.changes_anything() {
        let picture = args.picture.as_deref().map(read_picture).transpose()?;
        let change = group.change_details(move |details| {
            details.title = args.title.or(details.title.take());
            details.description =
                args.description.map(|it| it.replace("\r\n", "\n")).or(details.description.take());
            details.picture = picture.or(details.picture.take()).filter(|_| !args.no_picture);
        });
        change.await?
    } else {
        group.details().await?
    };
    let (picture, members) =
        (details.picture.as_ref().map(Picture::media_type), group.profiles().await?);
    let named: Vec<_> = members
        .iter()
        .filter_map(|it| Some((&it.identity, it.profile.display_name.as_ref()?)))
        .collect();
    let mut lines = vec![group.name().to_owned()];
    lines.extend(details.title.iter().map(|title| format!("  title: {title}")));
    lines.extend(
        details
            .description
            .iter()
            .flat_map(|it| it.lines())
            .map(|it| format!("  description: {it}")),
    );
    lines.extend(picture.map(|media_type| format!("  picture: {media_type}")));
    lines.extend(named.iter().map(|(identity, name)| format!("  {identity} “{name}”")));
    let profiles: Vec<_> =
        named.iter().map(|(identity, name)| json!({"identity": identity, "name": name})).collect();
    let json = json!({
        "group": group.name(), "title": details.title, "description": details.description,
        "picture": picture, "profiles": profiles,
    });
    Ok((json, lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n")))
}

/// Tells a picture's type by its first bytes, since a file's name may be wrong.
pub fn read_picture(path: &Path) -> Outcome<Picture> {
    let bytes = input::bytes(path, Picture::MAX_LEN)?;
    let media_type = match &bytes[..] {
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        [b'G', b'I', b'F', b'8', ..] => "image/gif",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "image/webp",
        _ => return Err(Failure::file("use", path, "it is no PNG, JPEG, GIF or WebP image")),
    };
    Ok(Picture::new(media_type, bytes)?)
}
