//! What the Modbus and HTTP servers share: accepting connections, and keeping their number bounded.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, Id, JoinError, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Outlet;
use crate::status::{Client, Status};

/// Descriptors that clients never get: for files, logs and the broker, and for each line's port,
/// timer and event loop.
const RESERVED: usize = 48;
const RESERVED_PER_LINE: usize = 8;
const WANTED_DESCRIPTORS: u64 = 65_536;

/// Bounds what the kernel keeps for a client that does not read.
const SEND_BUFFER: usize = 128 * 1024;

/// At exit, how long clients get to hear how their writes ended.
const FAREWELL: Duration = Duration::from_millis(500);

/// A flood of connections gets one warning in this time.
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// What a client's address entitles it to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rights {
    None,
    Read,
    Write,
}

pub struct Settings {
    /// The server's name in the status and in the metrics.
    pub outlet: &'static str,
    /// Its name in logs and errors.
    pub title: &'static str,
    pub address: SocketAddr,
    /// The most that this server takes of the descriptors that are left for clients.
    pub descriptor_percent: usize,
}

pub struct Limits {
    pub max_connections: usize,
    pub idle_timeout: Duration,
}

pub trait Server: Send + Sync + 'static {
    fn limits(&self) -> Limits;

    fn rights(&self, peer: IpAddr) -> Rights;

    /// Serves one connection. The future is dropped to close it.
    fn serve(
        &self,
        stream: TcpStream,
        client: Arc<Client>,
    ) -> impl Future<Output = ()> + Send + 'static;
}

pub fn start(
    settings: Settings,
    status: &Arc<Status>,
    server: impl Server,
) -> anyhow::Result<Outlet> {
    let Settings { title, outlet, .. } = settings;
    let descriptors = raise_descriptor_limit();
    let socket = bind(settings.address).or_else(|error| {
        let remedy = match error.kind() {
            ErrorKind::AddrInUse => " (another program has the port)",
            ErrorKind::AddrNotAvailable => " (this machine has no such address)",
            ErrorKind::PermissionDenied => " (a port below 1024 needs CAP_NET_BIND_SERVICE)",
            _ => "",
        };
        Err(error).context(format!("{title} cannot listen on {}{remedy}", settings.address))
    })?;
    let address = socket.local_addr()?;
    status.clients.tallies.lock().entry(outlet).or_default();
    let listener = Listener {
        spare: socket.as_fd().try_clone_to_owned().ok(),
        socket,
        settings,
        server,
        status: status.clone(),
        descriptors,
        tasks: JoinSet::new(),
        connections: HashMap::new(),
        warned: HashMap::new(),
    };
    tracing::info!(%address, "{title} listening");
    if listener.capacity() < listener.server.limits().max_connections {
        let connections = listener.capacity();
        tracing::warn!(connections, "the limit on open files lowers max_connections of {title}");
    }
    Ok(Outlet::spawn(Some(address), |stop| listener.run(stop)))
}

/// Returns the limit that then holds.
fn raise_descriptor_limit() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(WANTED_DESCRIPTORS);
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(WANTED_DESCRIPTORS) as usize
}

/// Accepted connections inherit the options.
fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    let probes = TcpKeepalive::new().with_interval(Duration::from_secs(10)).with_retries(3);
    socket.set_tcp_keepalive(&probes.with_time(Duration::from_secs(60)))?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

struct Listener<S> {
    socket: TcpListener,
    /// Given up when the process is out of descriptors, to accept with. A connection left in the
    /// backlog would have its write carried out late.
    spare: Option<OwnedFd>,
    settings: Settings,
    server: S,
    status: Arc<Status>,
    descriptors: usize,
    tasks: JoinSet<()>,
    connections: HashMap<Id, (Arc<Client>, AbortHandle)>,
    warned: HashMap<&'static str, Instant>,
}

impl<S: Server> Listener<S> {
    async fn run(mut self, stop: CancellationToken) {
        let period = (self.server.limits().idle_timeout / 4).min(Duration::from_secs(5));
        let mut sweeps = tokio::time::interval(period);
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(ended) = self.tasks.join_next_with_id() => { self.forget(ended); }
                _ = sweeps.tick() => self.close_idle(),
                accepted = self.socket.accept() => match accepted {
                    Ok((stream, peer)) => self.admit(stream, peer).await,
                    Err(error) => self.recover(&error).await,
                },
            }
        }
        let writes_end = async {
            while self.connections.values().any(|(client, _)| client.awaits_write()) {
                sleep(Duration::from_millis(5)).await;
            }
        };
        let _ = timeout(FAREWELL, writes_end).await;
        self.tasks.shutdown().await;
    }

    fn capacity(&self) -> usize {
        let reserved = RESERVED + RESERVED_PER_LINE * self.status.buses.load().len();
        let left = self.descriptors.saturating_sub(reserved);
        (left * self.settings.descriptor_percent / 100)
            .clamp(1, self.server.limits().max_connections)
    }

    async fn admit(&mut self, stream: TcpStream, peer: SocketAddr) {
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let rights = self.server.rights(peer.ip());
        let full = self.connections.len() >= self.capacity() || !self.restore_spare();
        if rights == Rights::None {
            self.refuse(peer, "its address is not in read_from");
            drop(stream);
        } else if full && !self.make_room(rights).await {
            self.refuse(peer, "there is no room, and no client that it may push out");
            drop(stream);
        } else {
            let outlet = self.settings.outlet;
            let presence = self.status.clients.join(outlet, peer, rights == Rights::Write);
            self.status.clients.tallies.lock().entry(outlet).or_default().accepted += 1;
            tracing::debug!(%peer, "{} client connected", self.settings.title);
            let client = presence.client.clone();
            let connection = self.server.serve(stream, client.clone());
            let task = self.tasks.spawn(async move {
                let _listed = presence;
                connection.await;
            });
            self.connections.insert(task.id(), (client, task));
        }
        self.restore_spare();
    }

    fn restore_spare(&mut self) -> bool {
        self.spare = self.spare.take().or_else(|| self.socket.as_fd().try_clone_to_owned().ok());
        self.spare.is_some()
    }

    /// Closes the longest idle connection. Those that may write go last, and only for their like.
    async fn make_room(&mut self, newcomer: Rights) -> bool {
        let now = Instant::now();
        let longest_idle = (self.connections.values())
            .filter(|(client, _)| newcomer == Rights::Write || !client.may_write())
            .max_by_key(|(client, _)| (!client.may_write(), client.idle_time(now)));
        let Some((client, task)) = longest_idle.cloned() else { return false };
        task.abort();
        // Its descriptor is free only once its task has ended.
        while let Some(ended) = self.tasks.join_next_with_id().await {
            if self.forget(ended) == task.id() {
                break;
            }
        }
        self.status.clients.tallies.lock().entry(self.settings.outlet).or_default().evicted += 1;
        if self.is_news("full") {
            let (peer, title) = (client.address, self.settings.title);
            tracing::warn!(%peer, "{title} is full: the longest idle client makes room");
        }
        true
    }

    fn refuse(&mut self, peer: SocketAddr, reason: &'static str) {
        self.status.clients.tallies.lock().entry(self.settings.outlet).or_default().refused += 1;
        if self.is_news(reason) {
            tracing::warn!(%peer, reason, "{} client refused", self.settings.title);
        }
    }

    async fn recover(&mut self, error: &io::Error) {
        let exhausted = matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE));
        if error.kind() == ErrorKind::ConnectionAborted
            || (exhausted && self.spare.take().is_some())
        {
            return;
        }
        if self.is_news("accept") {
            tracing::warn!(%error, "{} cannot accept a connection", self.settings.title);
        }
        if !(exhausted && self.make_room(Rights::Read).await) {
            sleep(Duration::from_millis(50)).await;
        }
    }

    fn close_idle(&mut self) {
        let (now, outlet) = (Instant::now(), self.settings.outlet);
        let idle_timeout = self.server.limits().idle_timeout;
        let idle = self.connections.extract_if(|_, (c, _)| c.idle_time(now) >= idle_timeout);
        for (_, (_, task)) in idle {
            task.abort();
            self.status.clients.tallies.lock().entry(outlet).or_default().evicted += 1;
        }
    }

    fn forget(&mut self, ended: Result<(Id, ()), JoinError>) -> Id {
        let id = ended.map_or_else(|error| error.id(), |(id, ())| id);
        if let Some((client, _)) = self.connections.remove(&id) {
            tracing::debug!(peer = %client.address, "{} client left", self.settings.title);
        }
        id
    }

    fn is_news(&mut self, topic: &'static str) -> bool {
        let is_news = self.warned.get(topic).is_none_or(|at| at.elapsed() >= WARNING_PERIOD);
        if is_news {
            self.warned.insert(topic, Instant::now());
        }
        is_news
    }
}
