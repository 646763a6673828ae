//! `--debuginfod`: downloading missing files from the servers in `DEBUGINFOD_URLS`.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use lockprof_analysis::collect::{Artifact, debuginfod_cache, is_file_for};
use tempfile::NamedTempFile;
use ureq::tls::{RootCerts, TlsConfig};

use crate::text::{Progress, cause};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(20);
/// A server has timed out if it sends less than this within the time-out, as elfutils defines it.
const LEAST_PROGRESS_BYTES: u64 = 100 << 10;
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

pub struct Client {
    /// The servers that have not failed yet.
    servers: RefCell<Vec<String>>,
    timeout: Duration,
    warnings: RefCell<Vec<String>>,
}

/// What the thread that talks to a server passes on.
enum Event {
    NotFound,
    Length(u64),
    Data(Vec<u8>),
    End,
}

impl Client {
    pub fn from_environment() -> Result<Self> {
        let urls = std::env::var("DEBUGINFOD_URLS").unwrap_or_default();
        // Words such as `ima:enforcing` are settings for elfutils.
        let urls = urls.split_whitespace().filter(|word| !word.starts_with("ima:"));
        let servers = Vec::from_iter(urls.map(|url| url.trim_end_matches('/').to_owned()));
        if servers.is_empty() {
            bail!(
                "--debuginfod needs DEBUGINFOD_URLS to name a server, such as your distribution's"
            );
        }
        let timeout = match std::env::var("DEBUGINFOD_TIMEOUT").as_deref() {
            Err(_) | Ok("") => DEFAULT_TIMEOUT,
            Ok(text) => match text.parse::<i64>() {
                Ok(..=0) => Duration::MAX,
                Ok(seconds) => Duration::from_secs(seconds as u64),
                Err(_) => {
                    bail!("DEBUGINFOD_TIMEOUT is {text}, which is not a whole number of seconds")
                }
            },
        };
        Ok(Self { servers: servers.into(), timeout, warnings: RefCell::default() })
    }

    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    /// Asks each server in turn, and adds the file to the cache. A server that fails is not asked
    /// again.
    pub fn download(
        &self,
        build_id: &[u8],
        artifact: Artifact,
        progress: &Progress,
    ) -> Option<File> {
        let path = artifact.path(build_id);
        let mut found = None;
        self.servers.borrow_mut().retain(|server| {
            if found.is_some() {
                return true;
            }
            let outcome =
                self.download_from(server, build_id, &path, progress).map(|file| found = file);
            let warn = |error| {
                // A URL can hold a password, and this goes into the profile.
                let server = server.rsplit('@').next().unwrap_or_default();
                let warning = format!("debug files were not downloaded from {server}: {error}");
                self.warnings.borrow_mut().push(warning);
            };
            outcome.map_err(warn).is_ok()
        });
        found
    }

    fn download_from(
        &self,
        server: &str,
        build_id: &[u8],
        path: &str,
        progress: &Progress,
    ) -> Result<Option<File>> {
        let scheme = if server.contains("://") { "" } else { "http://" };
        let url = format!("{scheme}{server}/buildid/{path}");
        // A read can block for ever, so it has a thread that can be left behind.
        let (sender, events) = sync_channel(16);
        std::thread::Builder::new().spawn(move || {
            let _ = sender.send(request(&url, &sender));
        })?;

        let cached = debuginfod_cache().map(|cache| cache.join(path));
        let (mut file, mut length, mut received) = (None, 0, 0);
        let mut last_progress = (Instant::now(), 0);
        loop {
            match events.recv_timeout(CHECK_INTERVAL) {
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => bail!("the download failed"),
                Ok(event) => match event? {
                    Event::NotFound => return Ok(None),
                    Event::Length(bytes) => (file, length) = (Some(temporary(&cached)?), bytes),
                    Event::Data(bytes) => {
                        file.iter_mut()
                            .try_for_each(|file| file.write_all(&bytes))
                            .map_err(described)?;
                        received += bytes.len() as u64;
                    }
                    Event::End => {
                        return file.map(|file| keep(file, build_id, &cached)).transpose();
                    }
                },
            }
            progress.set(received, length.max(received).max(1));
            if received >= last_progress.1 + LEAST_PROGRESS_BYTES {
                last_progress = (Instant::now(), received);
            } else if last_progress.0.elapsed() > self.timeout {
                bail!(
                    "it timed out after {} s; DEBUGINFOD_TIMEOUT sets that",
                    self.timeout.as_secs()
                );
            }
            if is_interrupted() {
                bail!("the download was interrupted");
            }
        }
    }
}

fn described(error: io::Error) -> anyhow::Error {
    anyhow!(cause(&error))
}

/// Sends every event but the last, which it returns.
fn request(url: &str, events: &SyncSender<Result<Event>>) -> Result<Event> {
    let (mut body, length): (Box<dyn Read>, _) = match url.strip_prefix("file://") {
        Some(path) => match File::open(path) {
            Ok(file) => (Box::new(file), fs::metadata(path).ok().map(|found| found.len())),
            Err(_) => return Ok(Event::NotFound),
        },
        None => {
            let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build();
            let body = match ureq::get(url).config().tls_config(tls).build().call() {
                Err(ureq::Error::StatusCode(404)) => return Ok(Event::NotFound),
                Err(ureq::Error::Io(error)) => return Err(described(error)),
                response => response?.into_body(),
            };
            let length = body.content_length();
            (Box::new(body.into_reader()), length)
        }
    };
    let (mut event, mut buffer) = (Event::Length(length.unwrap_or(0)), vec![0; 64 << 10]);
    while events.send(Ok(event)).is_ok() {
        match body.read(&mut buffer).map_err(described)? {
            0 => break,
            count => event = Event::Data(buffer[..count].into()),
        }
    }
    Ok(Event::End)
}

/// A file beside its place in the cache or, if that cannot be written, a temporary one.
fn temporary(cached: &Option<std::path::PathBuf>) -> Result<NamedTempFile> {
    let directory = cached.as_ref().and_then(|path| path.parent());
    let directory = directory.filter(|directory| fs::create_dir_all(directory).is_ok());
    let in_cache = directory.and_then(|directory| NamedTempFile::new_in(directory).ok());
    in_cache.map_or_else(NamedTempFile::new, Ok).map_err(described)
}

fn keep(file: NamedTempFile, build_id: &[u8], cached: &Option<std::path::PathBuf>) -> Result<File> {
    if !is_file_for(file.as_file(), build_id) {
        bail!("it sent a damaged file, or one with another build id");
    }
    Ok(match cached {
        Some(path) => file.persist(path).unwrap_or_else(|error| error.file.into_file()),
        None => file.into_file(),
    })
}

/// The recorder keeps these signals blocked, so that it can finish the profile first.
fn is_interrupted() -> bool {
    // SAFETY: zero is a valid set, and these calls only fill and read it.
    unsafe {
        let mut pending = std::mem::zeroed();
        libc::sigpending(&mut pending);
        [libc::SIGINT, libc::SIGTERM].iter().any(|&signal| libc::sigismember(&pending, signal) == 1)
    }
}
