//! A link to an archive's coordinator, which can be cut, and which follows it through a restart.

use std::fs;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

pub(super) struct Proxy {
    pub address: SocketAddr,
    /// The connections through it, or `None` while it is cut.
    open: Arc<Mutex<Option<Vec<TcpStream>>>>,
}

fn relay(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    std::thread::spawn(move || {
        drop(std::io::copy(&mut from, &mut to));
        drop(to.shutdown(Shutdown::Both));
    });
}

impl Proxy {
    /// To the address in a client's configuration.
    pub(super) fn new(config: PathBuf) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self {
            address: listener.local_addr().unwrap(),
            open: Arc::new(Mutex::new(Some(Vec::new()))),
        };
        let open = proxy.open.clone();
        let target = move || {
            let config: toml::Table = fs::read_to_string(&config).ok()?.parse().ok()?;
            TcpStream::connect(config.get("url")?.as_str()?.strip_prefix("http://")?).ok()
        };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if let Some(open) = open.lock().unwrap().as_mut()
                    && let Some(server) = target()
                {
                    relay(&client, &server);
                    relay(&server, &client);
                    open.push(client);
                }
            }
        });
        proxy
    }

    pub(super) fn cut(&self) {
        let open = self.open.lock().unwrap().take();
        open.into_iter().flatten().for_each(|it| drop(it.shutdown(Shutdown::Both)));
    }

    pub(super) fn mend(&self) {
        self.open.lock().unwrap().get_or_insert_default();
    }
}
