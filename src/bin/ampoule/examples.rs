//! The examples at the end of `--help`.

pub const TOP: &str = r#"Examples:
  ampoule demo
  ampoule --home relay relay --listen 127.0.0.1:7400
  ampoule --home ana join "$(ampoule --home relay invite ana)" --kit ana.kit
  ampoule --home ana group create team
  ampoule --home ana chat"#;

pub const RELAY: &str = "Examples:
  ampoule --home relay relay --listen 127.0.0.1:7400
  ampoule --home relay relay --listen [::]:443 --public-url wss://relay.example.org --tls-cert chain.pem --tls-key key.pem";

pub const JOIN: &str = "Examples:
  ampoule join ampoule://invite/1/… --kit ana.kit
  ampoule join ampoule://device/1/…";

pub const GROUP: &str = "Examples:
  ampoule group create team --keep-messages 30d
  ampoule group add team bo cy --role writer
  ampoule group remove team cy";

pub const RENEW: &str = "Examples:
  ampoule group renew team --kit ana.kit

To hand a group over, the new founder proposes, and the old one approves:
  ampoule --home bo group renew team
  ampoule --home ana group renew team --approve --kit ana.kit";

pub const DEVICE_REMOVE: &str = "Examples:
  ampoule device remove 5f0c81d2a97e3b46

To take back what a thief did in a group, find the device's last fact that was yours:
  ampoule journal team --device 5f0c81d2a97e3b46
  ampoule device remove 5f0c81d2a97e3b46 --as-of 9b1e44c07a3d";

pub const SEND: &str = r#"Examples:
  ampoule send team "It ships on Friday."
  ampoule send team/release --lines notes.txt --encoding windows-1252
  ampoule send team "From Friday" --attach talk.mp4
  ampoule send team --file plan.pdf"#;

pub const DOWNLOAD: &str = "Examples:
  ampoule read team --ids
  ampoule download team 0000002a --to talk.mp4";

pub const READ: &str = "Examples:
  ampoule read team --last 20 --follow
  ampoule read team/release --save-files downloads --json";

pub const RECOVER: &str = "Examples:
  ampoule --home new recover --kit ana.kit
  ampoule --home new recover --kit ana.kit --from journal.bundle";

pub const DRILL: &str = "Examples:
  ampoule drill --kit ana.kit --report drill.html
  ampoule drill --kit ana.kit --from journal.bundle --json";

pub const BENCH: &str = "Examples:
  ampoule bench
  ampoule bench --size 1024 --members 100 --suite chacha20 --report bench.html
  ampoule bench --json > before.json
  ampoule bench --compare before.json --fail-above 10";

pub const AUDIT: &str = "Examples:
  ampoule audit --identity bo
  ampoule audit https://relay.example.org:7443 --follow";

pub const AT: &str = "Examples:
  ampoule at verify repo.car
  ampoule at follow https://pds.example.org --cursor 0 --count 100
  ampoule at relay https://a.example.org https://b.example.org --listen 127.0.0.1:7500";

pub const COMPLETIONS: &str = "Examples:
  ampoule completions bash > ~/.local/share/bash-completion/completions/ampoule
  ampoule completions fish > ~/.config/fish/completions/ampoule.fish";
