//! Trust in the directory's keys, in a device's home or in the relay's.

use std::path::{Path, PathBuf};

use ampoule::{
    Binding, CertificateInfo, Directory, EndorsementInfo, Endorsing, RelayHome, Signed, Stamp,
    Trust, Verdict, Verifier,
};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::options::Options;
use crate::output::{Failure, Outcome, Output, warn};
use crate::session::Context;
use crate::values::time;
use crate::{advice, escrow, input};

const MAX_JWS_LEN: usize = 128 * 1024;

#[derive(Subcommand)]
pub enum TrustCommand {
    /// Show why an identity is trusted; exit 1 if it is not
    Trust {
        /// Whose
        identity: String,
        #[command(flatten)]
        verifier: VerifierArgs,
    },
    /// Sign an identity's key, for its holder to give to `ascp endorse jws-kid`
    Vouch {
        /// Whose
        identity: String,
    },
    /// Attach evidence to your key, or in the relay's home to the root's
    Endorse {
        #[command(subcommand)]
        mechanism: Mechanism,
        /// Have this RFC 3161 authority stamp the signature, so that it outlives its certificate
        #[arg(long, global = true, value_name = "URL")]
        stamp: Option<String>,
        #[command(flatten)]
        verifier: VerifierArgs,
    },
}

#[derive(Args)]
pub struct VerifierArgs {
    /// Trust the X.509 roots in this PEM file [default: the system's]
    #[arg(long, global = true, value_name = "FILE")]
    roots: Option<PathBuf>,
    /// Fetch DID documents and providers' keys from private addresses too
    #[arg(long, global = true)]
    allow_private: bool,
}

#[derive(Subcommand)]
pub enum Mechanism {
    /// A signature by the holder of an X.509 certificate
    #[command(name = "jws-x5c")]
    X509 {
        /// In PEM, with the signer's certificate first
        #[arg(long, value_name = "FILE")]
        chain: PathBuf,
        #[command(flatten)]
        signed: SignedArgs,
    },
    /// A signature by another member, or by the root
    #[command(name = "jws-kid")]
    Vouched {
        /// What `ascp vouch` printed; `-` is standard input
        #[arg(long, value_name = "FILE")]
        jws: PathBuf,
    },
    /// A signature by a did:key, did:jwk or did:web
    #[command(name = "did-jws")]
    Did {
        /// It may name its key after `#`
        #[arg(long)]
        did: String,
        #[command(flatten)]
        signed: SignedArgs,
    },
    /// A login at an OpenID provider that knows your identity as an e-mail address
    #[command(name = "oidc-icb")]
    Login {
        /// The provider
        #[arg(long, value_name = "URL")]
        issuer: String,
        /// The id of a public client there
        #[arg(long, value_name = "ID")]
        client: String,
        /// Your recovery kit
        #[arg(long, value_name = "FILE")]
        kit: PathBuf,
        /// Log in with a code, in a browser on any machine
        #[arg(long)]
        device_code: bool,
    },
    /// A time-stamp over the key's fingerprint
    #[command(name = "tsa-rfc3161")]
    Timestamp {
        /// Ask this authority
        #[arg(long, value_name = "URL", required_unless_present = "token")]
        url: Option<String>,
        /// Take an authority's response, or its token, in DER
        #[arg(long, value_name = "FILE", conflicts_with = "url")]
        token: Option<PathBuf>,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct SignedArgs {
    /// Sign with this private key, in PEM or as a JWK
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Take a JWS over the `jwk` or the fingerprint that `ascp trust` shows; `-` is standard input
    #[arg(long, value_name = "FILE")]
    jws: Option<PathBuf>,
}

pub async fn run(cx: &mut Context, command: TrustCommand) -> Outcome {
    match command {
        TrustCommand::Trust { identity, verifier } => {
            let verifier = verifier.build(&cx.options);
            in_any_home(cx, false, async |directory, out| {
                report(out, &directory.trust(&identity, &verifier).await?)
            })
            .await
        }
        TrustCommand::Vouch { identity } => {
            in_any_home(cx, false, async |directory, out| {
                let jws = directory.vouch(&identity).await?;
                out.result(json!({"jws": jws}), jws)
            })
            .await
        }
        TrustCommand::Endorse { mechanism, stamp, verifier } => {
            let (endorsing, verifier) =
                (mechanism.build(&cx.options)?, verifier.build(&cx.options));
            in_any_home(cx, true, async |directory, out| {
                let added = directory.endorse(&endorsing, stamp.as_deref(), &verifier).await?;
                if let Verdict::Indeterminate(why) = &added.verdict {
                    warn(format!("it is added, but cannot be verified from here: {why}"));
                }
                out.result(
                    endorsement_json(&added),
                    format_args!("Added {}", endorsement_line(&added)),
                )
            })
            .await
        }
    }
}

async fn in_any_home(
    cx: &mut Context,
    writes: bool,
    work: impl AsyncFnOnce(Directory, &mut Output) -> Outcome,
) -> Outcome {
    let home = RelayHome::at(cx.home()?)?;
    if home.exists().await? {
        return work(home.directory(), &mut cx.out).await;
    }
    cx.synced_or_writing(writes, async |session, out| {
        work(session.node.directory(), out).await?;
        if writes {
            session.publish().await;
        }
        Ok(())
    })
    .await
}

fn report(out: &mut Output, trust: &Trust) -> Outcome {
    let Trust { identity, fingerprint, root_fingerprint, .. } = trust;
    let (binding, why) = match trust.binding {
        Binding::Verified => ("verified", "it is yours, or you have compared its fingerprint"),
        Binding::Directory => (
            "directory",
            "the pinned root has bound the name to this key; `verify` compares fingerprints",
        ),
        Binding::Changed => (
            "changed",
            "its key is not the one that this device first saw; compare fingerprints with `verify`",
        ),
        _ => ("ended", "its active certificate has been withdrawn; ask the operator"),
    };
    let mut lines = vec![
        format!("{identity} is {}trusted: {why}", if trust.is_trusted() { "" } else { "not " }),
        format!("key          {fingerprint}"),
        format!(
            "bound        {}{}",
            time(trust.bound),
            if trust.rebound { ", in place of another key" } else { "" }
        ),
    ];
    lines.extend(escrow::describe(&trust.escrow).map(|text| format!("escrow       {text}")));
    lines.extend(
        trust.certificates.iter().map(|it| format!("certificate  {}", certificate_line(it))),
    );
    lines.extend(
        trust.endorsements.iter().map(|it| format!("endorsement  {}", endorsement_line(it))),
    );
    lines.push(format!("root         {root_fingerprint}"));
    lines
        .extend(trust.provenance.iter().map(|it| format!("provenance   {}", endorsement_line(it))));
    let all = |endorsements: &[_]| endorsements.iter().map(endorsement_json).collect::<Vec<_>>();
    let json = json!({
        "identity": identity, "trusted": trust.is_trusted(), "binding": binding, "jwk": trust.jwk,
        "fingerprint": fingerprint, "bound": time(trust.bound), "rebound": trust.rebound,
        "certificates": trust.certificates.iter().map(certificate_json).collect::<Vec<_>>(),
        "endorsements": all(&trust.endorsements), "escrow": escrow::json(&trust.escrow),
        "root": {"jwk": trust.root_jwk, "fingerprint": root_fingerprint, "endorsements": all(&trust.provenance)},
    });
    out.result(json, lines.join("\n"))?;
    if trust.is_trusted() {
        Ok(())
    } else {
        Err(Failure::new(format!("{identity} is not trusted: {why}")))
    }
}

fn certificate_line(it: &CertificateInfo) -> String {
    let state = match it.ended {
        Some(ended) => format!(", ended {}", time(ended)),
        None if it.active => ", active".to_owned(),
        None => String::new(),
    };
    format!("{}  {}  {}{state}", it.id, it.label, it.purposes.join(" "))
}

fn certificate_json(it: &CertificateInfo) -> Value {
    json!({
        "id": it.id, "label": it.label, "fingerprint": it.fingerprint, "issuer": it.issuer, "active": it.active,
        "purposes": it.purposes, "declared": time(it.declared), "ended": it.ended.map(time),
    })
}

fn endorsement_line(it: &EndorsementInfo) -> String {
    let verdict = match &it.verdict {
        Verdict::Valid { issuer, time: at, stamped, .. } => {
            format!(
                "valid, by {issuer}, as of {} ({})",
                time(*at),
                if *stamped { "stamped" } else { "claimed" }
            )
        }
        Verdict::Invalid(why) => format!("invalid: {why}"),
        Verdict::Indeterminate(why) => {
            format!("indeterminate: {}", advice::join(why, it.remedy.as_slice(), None))
        }
        _ => "indeterminate".to_owned(),
    };
    format!("{}  {verdict}", it.mechanism)
}

fn endorsement_json(it: &EndorsementInfo) -> Value {
    let mut json = match &it.verdict {
        Verdict::Valid { issuer, time: at, stamped, .. } => {
            json!({"verdict": "valid", "issuer": issuer, "time": time(*at), "stamped": stamped})
        }
        Verdict::Invalid(why) => json!({"verdict": "invalid", "reason": why}),
        Verdict::Indeterminate(why) => {
            json!({"verdict": "indeterminate", "reason": advice::join(why, it.remedy.as_slice(), None)})
        }
        _ => json!({"verdict": "indeterminate"}),
    };
    (json["mechanism"], json["attestation"]) = (json!(it.mechanism), json!(it.attestation));
    json
}

impl VerifierArgs {
    fn build(self, options: &Options) -> Verifier {
        let verifier =
            Verifier::default().allow_private(self.allow_private).offline(options.offline);
        self.roots.into_iter().fold(verifier, Verifier::roots)
    }
}

impl Mechanism {
    fn build(self, options: &Options) -> Outcome<Endorsing> {
        Ok(match self {
            Self::X509 { chain, signed } => Endorsing::X509(signed.build()?, chain),
            Self::Vouched { jws } => Endorsing::Vouched(input::text(&jws, MAX_JWS_LEN)?),
            Self::Did { did, signed } => Endorsing::Did(signed.build()?, did),
            Self::Login { issuer, client, kit, device_code } => Endorsing::login(
                issuer,
                client,
                input::login(device_code),
                input::kit(options, &kit, false)?,
            ),
            Self::Timestamp { url, token } => Endorsing::Timestamp(
                token.map_or_else(|| Stamp::Authority(url.unwrap_or_default()), Stamp::File),
            ),
        })
    }
}

impl SignedArgs {
    fn build(self) -> Outcome<Signed> {
        match self.key {
            Some(key) => Ok(Signed::Key(key)),
            None => input::text(self.jws.as_deref().unwrap_or(Path::new("-")), MAX_JWS_LEN)
                .map(Signed::Jws),
        }
    }
}
