//! Serial ports: a barcode scanner, and a drive's diagnostic port. Both may be unplugged at any time.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Deserialize;
use tapestead_common::Barcode;
use tapestead_common::worker::lock;
use tokio::io::AsyncReadExt;
use tokio::runtime::Handle;
use tokio_serial::SerialPortBuilderExt;

const LINE_BYTES: usize = 512;
const KEPT_LINES: usize = 50;
/// Some scanners end a code with nothing but silence.
const SILENCE: Duration = Duration::from_millis(300);
const REOPEN: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SerialConfig {
    pub port: String,
    #[serde(default = "usual_baud")]
    pub baud: u32,
}

fn usual_baud() -> u32 {
    9600
}

/// Hands each line of a port to `line`, for as long as the runtime lives.
fn follow(
    config: SerialConfig,
    runtime: &Handle,
    ends_line: fn(u8) -> bool,
    line: impl Fn(String) + Send + Sync + 'static,
) {
    runtime.spawn(async move {
        let mut told = false;
        loop {
            let trouble = match tokio_serial::new(&config.port, config.baud).open_native_async() {
                Ok(port) => {
                    told = false;
                    read_lines(port, ends_line, &line).await.to_string()
                }
                Err(error) => error.to_string(),
            };
            if !std::mem::replace(&mut told, true) {
                tracing::warn!(
                    "cannot read the serial port {}: {trouble}; waiting for it",
                    config.port
                );
            }
            tokio::time::sleep(REOPEN).await;
        }
    });
}

/// A line that the unplugging cuts short is dropped.
async fn read_lines(
    mut port: tokio_serial::SerialStream,
    ends_line: fn(u8) -> bool,
    line: &impl Fn(String),
) -> std::io::Error {
    let (mut pending, mut buffer) = (String::new(), [0; 256]);
    loop {
        let bytes: &[u8] = match tokio::time::timeout(SILENCE, port.read(&mut buffer)).await {
            Ok(Ok(0)) => return std::io::ErrorKind::UnexpectedEof.into(),
            Ok(Ok(length)) => &buffer[..length],
            Ok(Err(error)) => return error,
            Err(_) => b"\n",
        };
        for &byte in bytes {
            if !ends_line(byte) && pending.len() < LINE_BYTES {
                pending.push(if byte.is_ascii_graphic() { byte.into() } else { ' ' });
            } else if ends_line(byte) && !pending.trim().is_empty() {
                line(std::mem::take(&mut pending).trim().to_owned());
            }
        }
    }
}

/// The last barcode that was scanned.
#[derive(Clone)]
pub(crate) struct Scanner(Arc<Mutex<Option<Barcode>>>);

impl Scanner {
    pub(crate) fn start(config: SerialConfig, runtime: &Handle) -> Self {
        let scanner = Self(Arc::default());
        let shared = scanner.clone();
        // Code 39 begins and ends with a star, which some scanners pass on.
        follow(
            config,
            runtime,
            |byte| byte.is_ascii_control(),
            move |line| match line.trim_matches('*').parse() {
                Ok(barcode) => *lock(&shared.0) = Some(barcode),
                Err(error) => {
                    tracing::warn!("the scanner has read something else than a tape: {error}")
                }
            },
        );
        scanner
    }

    pub(crate) fn last(&self) -> Option<Barcode> {
        lock(&self.0).clone()
    }

    pub(crate) fn forget(&self) {
        *lock(&self.0) = None;
    }
}

/// The last lines that a drive has printed.
#[derive(Clone, Default)]
pub(crate) struct Diagnostics(Arc<Mutex<VecDeque<String>>>);

impl Diagnostics {
    pub(crate) fn start(config: SerialConfig, runtime: &Handle) -> Self {
        let diagnostics = Self::default();
        let shared = diagnostics.clone();
        follow(
            config,
            runtime,
            |byte| matches!(byte, b'\r' | b'\n'),
            move |line| {
                let mut lines = lock(&shared.0);
                if lines.len() == KEPT_LINES {
                    lines.pop_front();
                }
                lines.push_back(line);
            },
        );
        diagnostics
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        lock(&self.0).iter().cloned().collect()
    }
}
