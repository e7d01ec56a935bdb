//! The messenger, in a real pseudo-terminal.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use portable_pty::{Child, CommandBuilder, MasterPty, PtySize, native_pty_system};

use crate::site::Site;

struct Terminal {
    child: Box<dyn Child + Send + Sync>,
    master: Box<dyn MasterPty + Send>,
    keys: Box<dyn Write + Send>,
    parser: Arc<Mutex<vt100::Parser>>,
}

impl Terminal {
    fn open(site: &Site, home: &str, args: &[&str]) -> Self {
        Self::open_with(site, home, args, None)
    }

    fn open_with(site: &Site, home: &str, args: &[&str], variable: Option<&str>) -> Self {
        let pair = native_pty_system()
            .openpty(PtySize { rows: 20, cols: 100, ..Default::default() })
            .unwrap();
        let mut command = CommandBuilder::new(env!("CARGO_BIN_EXE_ampoule"));
        command.args([&["--home", home], args].concat());
        command.cwd(site.path(""));
        command.env_clear();
        command.env("TERM", "xterm");
        variable.into_iter().for_each(|name| command.env(name, "1"));
        let (child, parser) = (
            pair.slave.spawn_command(command).unwrap(),
            Arc::new(Mutex::new(vt100::Parser::new(
                20.try_into().unwrap(),
                100.try_into().unwrap(),
                0,
            ))),
        );
        let (mut output, screen, mut bytes) =
            (pair.master.try_clone_reader().unwrap(), parser.clone(), [0; 4096]);
        std::thread::spawn(move || {
            while let Ok(len @ 1..) = output.read(&mut bytes) {
                screen.lock().unwrap().process(&bytes[..len]);
            }
        });
        Self { child, keys: pair.master.take_writer().unwrap(), master: pair.master, parser }
    }

    fn press(&mut self, keys: &str) {
        self.keys.write_all(keys.as_bytes()).unwrap();
    }

    #[track_caller]
    fn until(&self, holds: impl Fn(&vt100::Screen) -> bool) {
        let start = Instant::now();
        while !holds(self.parser.lock().unwrap().screen()) {
            assert!(
                start.elapsed() < Duration::from_secs(60),
                "{}",
                self.parser.lock().unwrap().screen().contents()
            );
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    #[track_caller]
    fn shows(&self, texts: &[&str]) {
        self.until(|screen| texts.iter().all(|text| screen.contents().contains(text)));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
    }
}

#[test]
fn it_shows_groups_members_history_live_messages_their_status_and_the_connection() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.pipe(
        "bo",
        &["send", "team", "--lines", "-"],
        (1..=300).map(|it| format!("old {it}.\n")).collect::<String>().as_bytes(),
    );
    let mut chat = Terminal::open(&site, "ana", &["chat"]);
    chat.shows(&["team", "ana (admin)", "bo (writer)", "bo: old 300.", "· online"]);
    chat.press(&"\x1b[5~".repeat(30));
    chat.shows(&["· ana founded the group", "bo: old 1.", "bo: old 7."]);
    chat.press("\x1b[6~\x1b[6~");
    chat.shows(&["bo: old 20."]);
    chat.press("héllo 🎉x\x7f\r");
    chat.shows(&["bo: old 300.", "ana (sent): héllo 🎉"]);
    assert_eq!(site.column("bo", &["read", "team", "--last", "1"], "text"), ["héllo 🎉"]);

    site.ok("bo", &["channel", "create", "team/side"]);
    site.ok("bo", &["send", "team/side", "over here"]);
    chat.shows(&["(1) /side"]);
    chat.press("\t");
    chat.shows(&["bo: over here"]);

    site.relay = None;
    chat.shows(&["· offline"]);
    chat.press("in a tunnel\r");
    chat.shows(&["ana (queued): in a tunnel"]);
    site.start_relay();
    chat.shows(&["· online", "ana (sent): in a tunnel"]);

    chat.press("\x03");
    assert!(chat.child.wait().unwrap().success());
    chat.until(|screen| !screen.alternate_screen() && !screen.bracketed_paste());
}

#[test]
fn a_message_drives_no_terminal_and_passes_for_no_other_and_any_size_will_do() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok(
        "bo",
        &[
            "send",
            "team",
            &format!("\x1b[2J\x1b[31mred\nana: I resign\n{} ana: twice", "x".repeat(63)),
        ],
    );
    let mut chat = Terminal::open(&site, "ana", &["chat", "team"]);
    chat.shows(&[r" bo: \u{1b}[2J\u{1b}[31mred", "│        ana: I resign", "│        ana: twice"]);
    chat.until(|screen| {
        (0..20).all(|row| {
            (0..100).all(|it| screen.cell(row, it).unwrap().fgcolor() == vt100::Color::Default)
        })
    });

    for (rows, cols) in [(1, 1), (3, 5), (20, 100)] {
        chat.master.resize(PtySize { rows, cols, ..Default::default() }).unwrap();
        std::thread::sleep(Duration::from_millis(200));
    }
    chat.press("\x1b[200~one\rtwo\x1b[201~\r");
    crate::site::eventually(|| site.texts("bo", "team").last().unwrap() == "one\ntwo");
    site.fails("ana", &["chat"], "needs a terminal");
}

#[test]
fn one_can_start_chats_answer_invitations_and_act_on_messages_and_no_slip_is_sent() {
    let site = Site::with_team(&["ana", "bo"]);
    site.join("cy");
    site.ok("ana", &["invitations", "ask"]);
    site.ok("bo", &["profile", "--name", "Bo"]);
    site.ok("bo", &["receipts", "on"]);
    site.ok("bo", &["send", "team", "The build is green. Shall we ship today?"]);
    let mut chat = Terminal::open(&site, "ana", &["chat"]);
    chat.shows(&["bo: The build is green.", "“Bo”", "· online", "── "]);
    chat.press("/reply Yes, after lnch.\x1b[D\x1b[D\x1b[D\x1b[Du\r");
    chat.shows(&["ana (sent): Yes, after lunch.", "↳ in reply to bo: The build"]);
    chat.press("/edit Yes, at two.\r\x1b[A\x1b[A/react 🎉\r/title Launch crew\r");
    chat.shows(&["(edited): Yes, at two.", "🎉 ana", "#Launch crew", "ana set the title"]);
    site.ok("bo", &["sync"]);
    site.ok("bo", &["mark-read", "team"]);
    let direct = site.json("cy", &["dm", "ana"]);
    site.ok("cy", &["send", direct["id"].as_str().unwrap(), "Got a minute?"]);
    chat.press("I will write the notes");
    chat.shows(&["read by bo", "? cy", "│I will write the notes"]);
    if let Some(path) = std::env::var_os("AMPOULE_CHAT_PICTURE") {
        std::fs::write(path, picture(chat.parser.lock().unwrap().screen())).unwrap();
    }

    chat.press("\t");
    chat.shows(&["cy has invited you"]);
    chat.until(|screen| !screen.contents().contains("I will write"));
    chat.press("/accept\r");
    chat.shows(&["cy: Got a minute?"]);
    chat.press("/delte\r");
    chat.shows(&["nothing was sent: there is no /delte", "│/delte"]);
    chat.press("\x15oops\r");
    chat.shows(&["ana (sent): oops"]);
    chat.press("\x1b[A/delete\r/search SHIP\r");
    chat.shows(&["1 found for SHIP", "Launch crew · bo: The build"]);
    chat.press("/new plans\r/add bo cy\r//etc is a folder\r");
    chat.shows(&["#plans", "ana added cy as writer", "ana (sent): /etc is a folder"]);
    chat.press("/dm bo\rpsst\r/help\r");
    chat.shows(&["/reply TEXT"]);
    // From the top of the list, a step back leads to its end.
    chat.until(|screen| screen.rows(0, 8).nth(1).is_some_and(|row| row.starts_with("│bo")));
    chat.press("\x1b[Z");
    chat.shows(&["│I will write the notes"]);
    chat.press("\x03");
    assert!(chat.child.wait().unwrap().success());
    assert_eq!(site.texts("cy", direct["id"].as_str().unwrap()), ["Got a minute?"]);
    assert_eq!(site.column("bo", &["search", "psst"], "sender"), ["ana"]);
    assert!(site.lines("ana", &["conversations"]).iter().all(|it| it["unread"] == 0));
}

/// The screen as SVG, for the README.
fn picture(screen: &vt100::Screen) -> String {
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='-10 -8 920 376' font-size='15' \
         font-family='DejaVu Sans Mono,Menlo,Consolas,monospace' fill='#e6e6e6'>\n\
         <rect x='-10' y='-8' width='920' height='376' rx='6' fill='#1b1d23'/>\n",
    );
    for row in 0..20 {
        let cells: Vec<_> =
            (0..100).map(|column| (column, screen.cell(row, column).unwrap())).collect();
        let style = |cell: &vt100::Cell| (cell.inverse(), cell.dim(), cell.is_wide());
        for run in cells.chunk_by(|one, next| style(one.1) == style(next.1)) {
            let (x, y, (inverse, dim, _)) = (run[0].0 * 9, row * 18, style(run[0].1));
            if inverse {
                svg += &format!(
                    "<rect x='{x}' y='{y}' width='{}' height='18' fill='#3d4f73'/>",
                    run.len() * 9
                );
            }
            let inked = run.iter().filter(|(_, cell)| !cell.contents().trim().is_empty());
            let (xs, text): (Vec<_>, String) =
                inked.map(|(at, it)| ((at * 9).to_string(), it.contents())).unzip();
            let (text, opacity) =
                (text.replace('&', "&amp;").replace('<', "&lt;"), if dim { 0.6 } else { 1.0 });
            if !text.is_empty() {
                svg += &format!(
                    "<text x='{}' y='{}' opacity='{opacity}'>{text}</text>\n",
                    xs.join(" "),
                    y + 14
                );
            }
        }
    }
    svg + "</svg>\n"
}

#[test]
fn a_usage_error_has_colour_unless_no_color_is_set() {
    let site = Site::empty();
    for (variable, is_plain) in [(None, false), (Some("NO_COLOR"), true)] {
        let terminal = Terminal::open_with(&site, "none", &["--nonsense"], variable);
        terminal.shows(&["error:", "--help"]);
        terminal.until(|screen| {
            (screen.cell(0, 0).unwrap().fgcolor() == vt100::Color::Default) == is_plain
        });
    }
}

#[test]
fn the_last_admin_is_asked_before_leaving() {
    let site = Site::with_team(&["ana", "bo", "cy", "di"]);
    for (answer, outcome, members) in [("\r", "make another admin", 4), ("bo\r", "Left team.", 3)] {
        let mut terminal = Terminal::open(&site, "ana", &["group", "leave", "team"]);
        terminal.shows(&["last admin"]);
        terminal.press(answer);
        terminal.shows(&[outcome]);
        terminal.child.wait().unwrap();
        assert_eq!(site.members("di", "team").len(), members);
    }
    site.ok("bo", &["sync"]);
    let mut chat = Terminal::open(&site, "bo", &["chat", "team"]);
    chat.shows(&["team"]);
    chat.press("/leave\r");
    chat.shows(&["you are the last admin"]);
    chat.press(" cy\r");
    crate::site::eventually(|| site.members("di", "team") == ["cy", "di"]);

    let mut terminal = Terminal::open(&site, "cy", &["group", "leave", "team"]);
    terminal.shows(&["last admin"]);
    terminal.press("y\r");
    terminal.shows(&["no admin now", "Left team."]);
}

#[test]
fn it_attaches_a_file_and_saves_one() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write_noise("talk.mp4", 100_000);
    let mut ana = Terminal::open(&site, "ana", &["chat"]);
    ana.shows(&["team", "· online"]);
    ana.press("/attach talk.mp4\r");
    ana.shows(&["ana (sent): [attachment talk.mp4, 100000 bytes"]);
    let mut bo = Terminal::open(&site, "bo", &["chat"]);
    bo.shows(&["ana: [attachment talk.mp4", "· online"]);
    bo.press("/save saved\r");
    bo.shows(&["Saved as"]);
    assert_eq!(site.hash("saved/talk.mp4"), site.hash("talk.mp4"));
}
