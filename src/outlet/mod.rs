//! The ways out of the gateway. No vendor's name and no serial line occurs here.

pub mod http;
pub mod listener;
pub mod modbus;
pub mod mqtt;
pub mod payload;
mod turns;

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::config::GatewayConfig;
use crate::status::Status;
use crate::tag::Table;
use crate::write::Gate;

/// What every outlet works with. The table's roster changes when the config is reloaded.
#[derive(Clone)]
pub struct Services {
    pub gateway: Arc<GatewayConfig>,
    pub table: Arc<Table>,
    pub gate: Arc<Gate>,
    pub status: Arc<Status>,
}

/// A running outlet. If its task ends before it is told to stop, the daemon exits with an error.
pub struct Outlet {
    /// Where it listens, if it does.
    pub address: Option<SocketAddr>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Outlet {
    /// Spawns the task that `serve` makes. It must end within a second of its token's cancellation.
    pub fn spawn<F>(address: Option<SocketAddr>, serve: impl FnOnce(CancellationToken) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let stop = CancellationToken::new();
        Self { address, task: tokio::spawn(serve(stop.clone())), stop }
    }

    pub fn has_ended(&self) -> bool {
        self.task.is_finished()
    }

    pub async fn stop(self) {
        self.stop.cancel();
        let _ = self.task.await;
    }
}
