//! Logins against mocks of what each provider documents.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::time::SystemTime;

use ampoule_jose::{Jws, Object, PrivateKey, base64url};
use aws_lc_rs::digest::{SHA256, digest};
use reqwest::Url;
use serde_json::{Value, json};

use crate::site::Site;

type Form = BTreeMap<String, String>;

const ACCESS_TOKEN: &str = "an-access-token";

/// What a provider does otherwise than the standard says.
#[derive(Clone, Copy, Default)]
struct Quirks {
    secret: Option<&'static str>,
    port: Option<u16>,
    says_url: bool,
    drops_device_nonce: bool,
    demands_device_pkce: bool,
    failing_polls: u32,
    /// What it says of an address beside the standard claims, in its ID token and at its `userinfo_endpoint`.
    token: Option<fn(&str) -> Value>,
    userinfo: Option<fn(&str) -> Value>,
}

/// A provider that takes anyone for the address that it is given as a hint.
struct Mock {
    quirks: Quirks,
    url: String,
    key: PrivateKey,
    /// The request that began the last login.
    request: Form,
}

impl Mock {
    fn start(quirks: Quirks) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let key = PrivateKey::ed25519(&[7; 32]);
        let mut mock = Self { quirks, url: url.clone(), key, request: Form::new() };
        std::thread::spawn(move || listener.incoming().flatten().for_each(|it| mock.serve(it)));
        url
    }

    fn serve(&mut self, mut stream: TcpStream) {
        let mut reader = BufReader::new(&stream);
        let head: Vec<_> =
            (&mut reader).lines().map(Result::unwrap).take_while(|it| !it.is_empty()).collect();
        let header = |name| head.iter().find_map(|line| line.strip_prefix(name));
        let mut body = String::new();
        reader
            .take(header("content-length: ").map_or(0, |it| it.parse().unwrap()))
            .read_to_string(&mut body)
            .unwrap();
        let url =
            Url::parse(&format!("{}{}", self.url, head[0].split(' ').nth(1).unwrap())).unwrap();
        let form = form_of(url.query().unwrap_or(&body));
        let is_authorised = header("authorization: Bearer ") == Some(ACCESS_TOKEN);
        let (status, answer) = match self.answer(url.path(), form, is_authorised) {
            Ok(answer) => ("200 OK", answer.to_string()),
            Err("") => ("502 Bad Gateway", "<html>".to_owned()),
            Err(error) => ("400 Bad Request", json!({"error": error}).to_string()),
        };
        write!(
            stream,
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{answer}",
            answer.len()
        )
        .unwrap();
    }

    fn answer(
        &mut self,
        path: &str,
        form: Form,
        is_authorised: bool,
    ) -> Result<Value, &'static str> {
        let (at, quirks) = (|path| format!("{}/{path}", self.url), self.quirks);
        let field = |name: &str| form.get(name).map(String::as_str);
        match path {
            "/.well-known/openid-configuration" => Ok(json!({
                "issuer": self.url,
                "jwks_uri": at("keys"),
                "authorization_endpoint": at("authorize"),
                "device_authorization_endpoint": at("device"),
                "token_endpoint": at("token"),
                "userinfo_endpoint": at("userinfo"),
            })),
            "/keys" => {
                let jwk = self.key.public().to_jwk().with("kid", "1").to_string();
                Ok(json!({"keys": [serde_json::from_str::<Value>(&jwk).unwrap()]}))
            }
            "/authorize"
                if quirks.port.is_some_and(|it| {
                    form["redirect_uri"] != format!("http://127.0.0.1:{it}/callback")
                }) =>
            {
                Err("redirect_uri_mismatch")
            }
            "/device" if quirks.demands_device_pkce && field("code_challenge_method").is_none() => {
                Err("invalid_request")
            }
            "/authorize" | "/device" => {
                let name = if quirks.says_url { "verification_url" } else { "verification_uri" };
                let grant = json!({"device_code": "code", "user_code": "ABCD", "interval": 1, name: at("enter")});
                self.request = form;
                self.request.retain(|name, _| {
                    name != "nonce" || path != "/device" || !quirks.drops_device_nonce
                });
                Ok(grant)
            }
            "/token" if quirks.failing_polls > 0 => {
                self.quirks.failing_polls -= 1;
                Err("")
            }
            "/token" if field("client_secret") != quirks.secret => Err("invalid_client"),
            "/token" => {
                let challenge = field("code_verifier")
                    .map(|it| base64url::encode(digest(&SHA256, it.as_bytes())));
                let is_proved = challenge.as_ref() == self.request.get("code_challenge");
                is_proved
                    .then(|| json!({"id_token": self.token(), "access_token": ACCESS_TOKEN}))
                    .ok_or("invalid_grant")
            }
            "/userinfo" if is_authorised => {
                Ok(quirks.userinfo.unwrap()(&self.request["login_hint"]))
            }
            _ => Err("invalid_request"),
        }
    }

    fn token(&self) -> String {
        let (address, now) =
            (&self.request["login_hint"], SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs());
        let mut claims = json!({"iss": self.url, "aud": "app", "sub": address, "email": address, "iat": now, "exp": now + 600});
        let more = self.quirks.token.map_or(json!({"email_verified": true}), |more| more(address));
        let nonce = self.request.get("nonce").map(|nonce| ("nonce".to_owned(), json!(nonce)));
        claims
            .as_object_mut()
            .unwrap()
            .extend(nonce.into_iter().chain(more.as_object().unwrap().clone()));
        Jws::sign(Object::new().with("kid", "1"), claims.to_string().as_bytes(), &self.key)
    }
}

fn form_of(query: &str) -> Form {
    Url::parse(&format!("http://localhost/?{query}")).unwrap().query_pairs().into_owned().collect()
}

fn get(url: &Url) -> String {
    let (mut stream, mut page) =
        (TcpStream::connect(("127.0.0.1", url.port().unwrap())).unwrap(), String::new());
    let request =
        format!("GET {}?{} HTTP/1.1\r\nhost: localhost\r\n\r\n", url.path(), url.query().unwrap());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut page).map(|_| page).unwrap()
}

fn portal(quirks: Quirks, flags: &[&str]) -> Site {
    let (mut site, url) = (Site::empty(), Mock::start(quirks));
    site.start_relay_with(
        &[
            &["--oidc-issuer", &url, "--oidc-audience", "app", "--oidc-domain", "example.org"],
            flags,
        ]
        .concat(),
    );
    site
}

const BROWSER: &[&str] = &[];
const DEVICE_CODE: &[&str] = &["--device-code"];

impl Site {
    /// Joins as `user` of the domain, and stands in for the browser. Returns the error, if there is one.
    fn log_in(&self, user: &str, flags: &[&str]) -> Option<String> {
        let (link, address, kit) = (
            self.ok("relay", &["invite", "--oidc"]),
            format!("{user}@example.org"),
            format!("{user}.kit"),
        );
        let mut join = self.command(
            user,
            &[&["join", &link, "--identity", &address, "--kit", &kit], flags].concat(),
        );
        let mut join = join.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut error = None;
        for line in BufReader::new(join.stderr.take().unwrap()).lines().map(Result::unwrap) {
            if let Some(page) = Url::parse(&line).ok().filter(|url| url.path() == "/authorize") {
                let request = form_of(page.query().unwrap());
                let outcome =
                    if get(&page).starts_with("HTTP/1.1 200") { "code=1" } else { "error=refused" };
                get(&Url::parse(&format!(
                    "{}?{outcome}&state={}",
                    request["redirect_uri"], request["state"]
                ))
                .unwrap());
            }
            error = error.or(line.strip_prefix("error: ").map(str::to_owned));
        }
        assert_eq!(join.wait().unwrap().success(), error.is_none());
        error
    }

    #[track_caller]
    fn refuses(&self, user: &str, flags: &[&str], cause: &str) {
        let error = self.log_in(user, flags).unwrap();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn google_gets_its_secret_and_a_private_account_with_a_company_address_is_refused() {
    let token = |address: &str| match &address[..2] {
        "pr" => json!({"email_verified": true}),
        "ol" => json!({"email_verified": true, "hd": "example.org", "iat": 1_700_000_000}),
        _ => json!({"email_verified": true, "hd": "example.org"}),
    };
    let quirks = Quirks {
        secret: Some("GOCSPX"),
        says_url: true,
        drops_device_nonce: true,
        token: Some(token),
        ..Quirks::default()
    };
    let site = portal(quirks, &["--oidc-dialect", "google", "--oidc-client-secret", "GOCSPX"]);
    assert_eq!((site.log_in("ana", BROWSER), site.log_in("bo", DEVICE_CODE)), (None, None));
    site.refuses("private", BROWSER, "`hd`");
    site.refuses("old", DEVICE_CODE, "no `nonce`");
}

#[test]
fn entras_own_claims_vouch_for_an_address_only_in_its_dialect() {
    let token = |address: &str| match &address[..2] {
        "an" => json!({"xms_edov": true}),
        "bo" => json!({"email_verified": "true"}),
        "cy" => json!({"xms_edov": true, "email_verified": "false"}),
        "di" => json!({"xms_edov": true, "email": "another@example.org"}),
        _ => json!({}),
    };
    let quirks = Quirks { drops_device_nonce: true, token: Some(token), ..Quirks::default() };
    let site = portal(quirks, &["--oidc-dialect", "entra"]);
    assert_eq!((site.log_in("ana", DEVICE_CODE), site.log_in("bo", BROWSER)), (None, None));
    ["cy", "di", "ed"].iter().for_each(|user| site.refuses(user, BROWSER, "unverified"));

    let site = portal(quirks, &[]);
    site.refuses("bo", BROWSER, "unverified");
    site.refuses("ana", DEVICE_CODE, "no `nonce`");
}

#[test]
fn okta_is_asked_at_userinfo_on_a_fixed_port_and_its_access_token_is_not_published() {
    let userinfo = |address: &str| {
        let sub = if address.starts_with("cy") { "another" } else { address };
        json!({"sub": sub, "email": address, "email_verified": !address.starts_with("bo")})
    };
    // It lies below the ports that the system hands out.
    let port = (9400..9900).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap();
    let quirks = Quirks {
        port: Some(port),
        token: Some(|_| json!({})),
        userinfo: Some(userinfo),
        ..Quirks::default()
    };
    let site = portal(quirks, &["--oidc-dialect", "okta", "--oidc-port", &port.to_string()]);
    assert_eq!(site.log_in("ana", BROWSER), None);
    assert_eq!(site.json("ana", &["ascp", "trust", "ana@example.org"])["endorsements"], json!([]));
    ["bo", "cy"].iter().for_each(|user| site.refuses(user, BROWSER, "unverified"));
    let _taken = TcpListener::bind(("127.0.0.1", port)).unwrap();
    site.refuses("di", BROWSER, "stop what uses that");
}

#[test]
fn auth0_gets_its_fixed_port() {
    let port = (9900..10_000).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap();
    let quirks = Quirks { port: Some(port), ..Quirks::default() };
    assert_eq!(portal(quirks, &["--oidc-port", &port.to_string()]).log_in("ana", BROWSER), None);
}

#[test]
fn keycloak_gets_pkce_in_the_device_flow_which_outlasts_a_bad_gateway() {
    let quirks = Quirks { demands_device_pkce: true, failing_polls: 1, ..Quirks::default() };
    assert_eq!(portal(quirks, &[]).log_in("ana", DEVICE_CODE), None);
}
