//! Input as people really have it, and the manners of a command in a shell.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use crate::site::Site;

#[test]
fn a_legacy_code_page_is_read_with_its_name_and_refused_without() {
    let site = Site::with_team(&["ana"]);
    for (name, bytes, text) in [
        ("windows-1252", &b"caf\xe9 \x80\r\n"[..], "café €"),
        ("latin-1", b"\xfc", "ü"),
        ("Shift_JIS", b"\x93\xfa\x96\x7b\n", "日本"),
    ] {
        site.write("old", bytes);
        site.fails("ana", &["send", "team", "--lines", "old"], "--encoding");
        site.fails("ana", &["demo", "--lines", "old"], "--encoding");
        site.ok("ana", &["send", "team", "--lines", "old", "--encoding", name]);
        assert_eq!(site.texts("ana", "team").last().unwrap(), text);
    }
    site.fails(
        "ana",
        &["send", "team", "--lines", "old", "--encoding", "euc-jp"],
        "not text in EUC-JP",
    );
    site.write("utf32", b"\xff\xfe\0\0h\0\0\0i\0\0\0");
    site.fails("ana", &["send", "team", "--lines", "utf32"], "not text in UTF-8 or UTF-16");
}

#[test]
fn any_script_arrives_unchanged_from_any_unicode_form_with_any_mix_of_line_ends() {
    let site = Site::with_team(&["ana"]);
    let lines =
        ["שלום\u{200f} עולם", "Приветствие", "日本語のテキストですよね、そうですね", "👩‍👩‍👧 e\u{301}"];
    let mut expected = Vec::new();
    for text in lines
        .map(|line| format!("{line}\n"))
        .into_iter()
        .chain([format!("{}\r{}\r\n{}\n{}", lines[0], lines[1], lines[2], lines[3])])
    {
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            site.pipe("ana", &["send", "team", "--offline", "--lines", "-"], &bytes);
            expected.extend(lines.iter().filter(|line| text.contains(**line)).copied());
        }
    }
    assert_eq!(site.texts("ana", "team"), expected);
}

#[test]
fn names_match_across_case_normal_forms_and_stray_spaces() {
    let site = Site::new(&["ana", "Zoë@example.org"]);
    site.ok("ana", &["group", "create", "Café"]);
    site.ok("ana", &["group", "add", " CAFE\u{301} ", " zoe\u{308}@EXAMPLE.org "]);
    site.ok("ana", &["channel", "create", "café/Résumé"]);
    site.ok("Zoë@example.org", &["send", "cafe\u{301} / re\u{301}sume\u{301} ", "hi"]);
    assert_eq!(site.column("ana", &["read", "café/résumé"], "sender"), ["Zoë@example.org"]);
}

#[cfg(target_os = "linux")]
#[test]
fn the_largest_file_arrives_exactly_without_being_in_memory_and_a_larger_one_is_refused() {
    const LEN: u64 = 100 << 20;
    let site = Site::with_team(&["ana", "bo"]);
    std::io::copy(
        &mut blake3::Hasher::new().finalize_xof().take(LEN),
        &mut File::create(site.path("big")).unwrap(),
    )
    .unwrap();
    for (home, args) in [
        ("ana", ["send", "team", "--file", "big"]),
        ("bo", ["read", "team", "--save-files", "saved"]),
    ] {
        let (mut child, mut peak) =
            (site.command(home, &args).stdout(Stdio::null()).spawn().unwrap(), 0);
        while child.try_wait().unwrap().is_none() {
            let status =
                fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
            let kibibytes = status
                .split_once("VmHWM:")
                .and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<u64>().ok());
            peak = kibibytes.unwrap_or(peak);
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        // redb's cache and the program take about this much, whatever is sent. One copy more would not fit.
        assert!(
            child.wait().unwrap().success() && (1..160 << 10).contains(&peak),
            "{home}: {peak} KiB"
        );
    }
    let hash = |name| {
        blake3::Hasher::new()
            .update_reader(File::open(site.path(name)).unwrap())
            .unwrap()
            .finalize()
    };
    assert_eq!(hash("saved/big"), hash("big"));
    File::create(site.path("big")).unwrap().set_len(LEN + 1).unwrap();
    site.fails("ana", &["send", "team", "--file", "big"], "more than 100 MiB");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let site = Site::with_team(&["ana"]);
    site.pipe(
        "ana",
        &["send", "team", "--lines", "-"],
        format!("{}\n", "x".repeat(1000)).repeat(1000).as_bytes(),
    );
    let mut child = site
        .command("ana", &["read", "team"])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    assert!(BufReader::new(child.stdout.take().unwrap()).lines().next().is_some());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}

#[cfg(unix)]
#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    let site = Site::empty();
    let mut child = site
        .command("none", &["demo"])
        .env("TMPDIR", site.path(""))
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    crate::site::eventually(|| fs::read_dir(site.path("")).unwrap().count() > 0);
    assert!(
        std::process::Command::new("kill")
            .args(["-INT", &child.id().to_string()])
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(
        (child.wait().unwrap().code(), fs::read_dir(site.path("")).unwrap().count()),
        (Some(130), 0)
    );
}

#[cfg(unix)]
#[test]
fn ctrl_c_is_the_ordinary_end_of_a_command_that_keeps_running() {
    let mut site = Site::with_team(&["ana"]);
    let (_, url) = site.publish("127.0.0.1:0");
    site.ok("ana", &["send", "team", "hello"]);
    for args in [
        &["read", "team", "--follow"][..],
        &["serve", "--listen", "127.0.0.1:0"],
        &["audit", &url, "--allow-private", "--follow"],
        &["at", "follow", &url, "--allow-private", "--cursor", "0"],
    ] {
        let mut running = site.spawn("ana", args);
        running.line();
        assert_eq!(running.interrupt(), Some(0), "{args:?}");
    }
    assert_eq!(site.relay.take().unwrap().interrupt(), Some(0));
    assert!(["ana", "relay"].iter().all(|home| site.json(home, &["check"])["ok"] == true));
}

#[test]
fn the_demo_tells_the_same_story_however_its_file_was_saved() {
    let (site, text) = (Site::empty(), "café\r\nnaïve\rüber\n");
    site.write(
        "utf16",
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    site.write("latin1", text.chars().map(|it| it as u8).collect::<Vec<_>>());
    for file in [&["utf16"][..], &["latin1", "--encoding", "latin1"]] {
        let story = site.ok("none", &[&["demo", "--lines"], file].concat());
        assert!(["café", "naïve", "über"].iter().all(|line| story.contains(line)), "{story}");
    }
}

#[test]
fn a_link_works_in_any_quotes() {
    let site = Site::new(&[]);
    for (name, open, close) in
        [("ana", '"', '"'), ("bo", '\'', '\''), ("cy", '“', '”'), ("di", '`', '`')]
    {
        let pasted = format!("{open}{}{close}", site.invite(name));
        assert_eq!(
            site.json(name, &["join", &pasted, "--kit", &format!("{name}.kit")])["identity"],
            name
        );
    }
}

#[test]
fn help_has_examples_and_shells_have_completions() {
    let site = Site::empty();
    for command in
        ["", "relay", "join", "group", "send", "read", "recover", "drill", "bench", "audit", "at"]
    {
        let help = site.ok("none", &[command, "--help"][usize::from(command.is_empty())..]);
        assert!(help.contains("Examples:\n  ampoule ") && !help.contains('\x1b'), "{command}");
    }
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        assert!(site.ok("none", &["completions", shell]).contains("save-files"), "{shell}");
    }
}
