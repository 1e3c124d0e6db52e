//! Finding the archive, and calling its API through a restart of the coordinator.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tapestead_common::RuleId;
use tapestead_common::config::{Addresses, Config, Token, settle_contact};
use tapestead_common::http::{Api, Http, Method};
use tapestead_common::link::{Agents, LinkError};
use tapestead_common::tls::{Trust, TrustFile};
use tapestead_common::wire::Page;
use tapestead_common::worker::{Backoff, lock};

use crate::commands::queues::outlook;
use crate::exit::Usage;
use crate::output::{note, printable};

/// How long a daemon that has answered before gets to come back.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
/// For one that has not: the address may simply be wrong.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);

const LISTEN_EVERY: Duration = Duration::from_secs(2);
const FORECAST_EVERY: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClientConfig {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub url: Addresses,
    pub token: Token,
    #[serde(default)]
    pub ca: TrustFile,
    #[serde(default)]
    plain_http: bool,
    /// `up` writes these three for the user's S3 clients.
    #[serde(rename = "s3_url")]
    _s3_url: Option<String>,
    #[serde(rename = "s3_access_key")]
    _s3_access_key: Option<String>,
    #[serde(rename = "s3_secret_key")]
    _s3_secret_key: Option<Token>,
}

impl Config for ClientConfig {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        settle_contact(&self.url, &mut self.ca, self.plain_http, folder)
    }
}

pub(crate) struct Client {
    api: Api,
    answered: AtomicBool,
    /// The requests that the user has been shown.
    told: Mutex<Vec<String>>,
    watch: Mutex<Option<Watch>>,
    is_terse: AtomicBool,
}

/// The tape queues that a command waits for: a rule's, or all.
struct Watch {
    rule: Option<RuleId>,
    look_at: Instant,
}

impl Client {
    /// Of the configuration.
    pub(crate) fn path(explicit: Option<PathBuf>) -> Option<PathBuf> {
        let variable =
            |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let usual = || {
            Some(variable("HOME")?.join(".config/tapestead/client.toml"))
                .filter(|path| path.exists())
        };
        explicit.or_else(|| variable("TAPESTEAD_CONFIG")).or_else(usual)
    }

    pub(crate) fn find(explicit: Option<PathBuf>) -> Result<Self> {
        let path = Self::path(explicit).ok_or_else(|| {
            Usage("no archive is configured; pass --config FILE or set TAPESTEAD_CONFIG. `tapestead up DIR` writes DIR/client.toml".into())
        })?;
        Self::open(&path)
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        let ClientConfig { url, token, ca, .. } = ClientConfig::load(path)?;
        Self::new(url, token, ca.trust)
    }

    pub(crate) fn new(urls: Addresses, token: Token, trust: Trust) -> Result<Self> {
        Ok(Self {
            api: Api::new(Http::new()?, urls, token, trust),
            answered: false.into(),
            told: Mutex::default(),
            watch: Mutex::default(),
            is_terse: false.into(),
        })
    }

    pub(crate) fn agents(&self) -> &dyn Agents {
        &self.api
    }

    fn retrying<T>(
        &self,
        again: impl Fn(&LinkError) -> bool,
        call: impl Fn() -> Result<T, LinkError>,
    ) -> Result<T> {
        let patience = if self.answered.load(Relaxed) { PATIENCE } else { FIRST_PATIENCE };
        let (mut backoff, mut first_failure) = (Backoff::default(), None);
        loop {
            match call() {
                Err(error)
                    if again(&error)
                        && first_failure.get_or_insert_with(Instant::now).elapsed() < patience =>
                {
                    std::thread::sleep(backoff.pause());
                }
                Err(error @ LinkError::Connect { .. }) => {
                    return Err(anyhow::Error::new(error).context(
                        "the archive's coordinator is not running, or not at that address",
                    ));
                }
                result => {
                    self.answered.store(true, Relaxed);
                    return Ok(result?);
                }
            }
        }
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, path: &str, query: &[(&str, &str)]) -> Result<T> {
        self.retrying(LinkError::is_passing, || self.api.get(path, query))
    }

    /// For a request that is safe to repeat.
    pub(crate) fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.retrying(LinkError::is_passing, || self.api.send(Method::POST, path, body))
    }

    /// For a request that would be refused if it had gone through before.
    pub(crate) fn once<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.retrying(
            |error| matches!(error, LinkError::Connect { .. }),
            || self.api.send(method.clone(), path, body),
        )
    }

    /// Every item of a listing, fetched a page at a time.
    pub(crate) fn list<'a, T: DeserializeOwned + 'a>(
        &'a self,
        path: &'a str,
        filter: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> impl Iterator<Item = Result<T>> + 'a {
        let filter: Vec<_> = filter.into_iter().collect();
        pages(move |after| {
            let query: Vec<_> = filter
                .iter()
                .copied()
                .chain(after.as_deref().map(|after| ("after", after)))
                .collect();
            self.get(path, &query)
        })
    }

    /// Asks until the answer is `Some`. It starts eagerly, and never keeps the coordinator busy.
    /// A long wait may be for an operator, so the archive's requests are passed on meanwhile.
    pub(crate) fn poll<T>(&self, mut ask: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        let (started, mut listened) = (Instant::now(), Instant::now());
        loop {
            let asked = Instant::now();
            if let Some(answer) = ask()? {
                return Ok(answer);
            }
            let pace = (started.elapsed() / 30).max(asked.elapsed() * 5);
            std::thread::sleep(pace.clamp(Duration::from_millis(10), Duration::from_secs(1)));
            if listened.elapsed() > LISTEN_EVERY {
                let requests = self.get::<Page<String>>("/v1/requests", &[])?.items;
                let told = std::mem::replace(&mut *lock(&self.told), requests.clone());
                requests
                    .iter()
                    .filter(|it| !told.contains(it))
                    .for_each(|it| note(format_args!("operator: {}", printable(it))));
                self.tell_forecast()?;
                listened = Instant::now();
            }
        }
    }

    /// Has every later [`Self::poll`] say now and then what tape work it waits for.
    pub(crate) fn watch(&self, rule: Option<RuleId>) {
        *lock(&self.watch) =
            (!self.is_terse.load(Relaxed)).then(|| Watch { rule, look_at: Instant::now() });
    }

    /// Makes [`Self::watch`] do nothing, for a command that tells its own story.
    pub(crate) fn be_terse(&self) {
        self.is_terse.store(true, Relaxed);
    }

    fn tell_forecast(&self) -> Result<()> {
        let mut watch = lock(&self.watch);
        let Some(watch) = watch.as_mut().filter(|it| it.look_at <= Instant::now()) else {
            return Ok(());
        };
        let (rule, asked) = (watch.rule.map(|id| id.to_string()), Instant::now());
        let queues = self
            .list("/v1/queues", rule.as_deref().map(|id| ("rule", id)))
            .collect::<Result<Vec<_>>>()?;
        let told = outlook(&queues).map(|line| note(printable(line)));
        watch.look_at = Instant::now()
            + told.map_or(Duration::ZERO, |()| FORECAST_EVERY).max(asked.elapsed() * 20);
        Ok(())
    }
}

/// The items of each page in turn. `page` gets the `next` of the one before.
pub(crate) fn pages<T>(
    mut page: impl FnMut(Option<String>) -> Result<Page<T>>,
) -> impl Iterator<Item = Result<T>> {
    let mut next = Some(None);
    let pages = std::iter::from_fn(move || {
        Some(match page(next.take()?) {
            Ok(page) => {
                next = page.next.map(Some);
                page.items.into_iter().map(Ok).collect()
            }
            Err(error) => vec![Err(error)],
        })
    });
    pages.flatten()
}
