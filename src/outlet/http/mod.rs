//! The HTTP server: the API, the metrics and the dashboard.

mod api;
mod events;
mod guard;
mod json;
mod metrics;
mod page;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::http::header::CONNECTION;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router, middleware};
use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::listener::{self, Limits, Rights, Server, Settings};
use super::turns::Turns;
use super::{Outlet, Services};
use crate::config::HttpConfig;
use crate::status::Client;

/// For a request's head, counted from the end of the previous reply.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEAD: usize = 32 * 1024;

/// Ends a connection whose client has stopped reading.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

const HEALTH: &str = "/healthz";
const READINESS: &str = "/readyz";

pub async fn start(config: &HttpConfig, services: &Services) -> anyhow::Result<Outlet> {
    let settings =
        Settings { outlet: "http", title: "HTTP", address: config.listen, descriptor_percent: 20 };
    let shared = Arc::new(Shared {
        services: services.clone(),
        guard: guard::Guard::new(config),
        streams: Arc::new(Semaphore::new(config.max_streams)),
        stream_turns: Arc::default(),
    });
    let (router, max_connections) = (router(shared), config.max_connections);
    let server = Http { router, max_connections, turns: Arc::default() };
    listener::start(settings, &services.status, server)
}

struct Shared {
    services: Services,
    guard: guard::Guard,
    streams: Arc<Semaphore>,
    stream_turns: Arc<Turns>,
}

type State = axum::extract::State<Arc<Shared>>;

fn router(shared: Arc<Shared>) -> Router {
    page::routes()
        .route("/api/v1/devices", get(api::devices))
        .route("/api/v1/devices/{device}", get(api::device))
        .route("/api/v1/devices/{device}/tags/{tag}", get(api::tag).put(api::write))
        .route("/api/v1/events", get(events::stream))
        .route("/api/v1/status", get(api::status))
        .route("/api/v1/buses/{bus}/frames", get(api::frames))
        .route("/metrics", get(metrics::scrape))
        .fallback(async || Refusal::not_found("no such path"))
        .layer(middleware::from_fn_with_state(shared.clone(), guard::screen))
        // These tell nothing worth stealing, and probes call them under any name.
        .route(HEALTH, get(api::health))
        .route(READINESS, get(api::readiness))
        .with_state(shared)
}

struct Http {
    router: Router,
    max_connections: usize,
    turns: Arc<Turns>,
}

impl Server for Http {
    fn limits(&self) -> Limits {
        Limits { max_connections: self.max_connections, idle_timeout: IDLE_TIMEOUT }
    }

    fn rights(&self, _: IpAddr) -> Rights {
        Rights::Read
    }

    fn serve(
        &self,
        stream: TcpStream,
        client: Arc<Client>,
    ) -> impl Future<Output = ()> + Send + 'static {
        let (router, turns) = (TowerToHyperService::new(self.router.clone()), self.turns.clone());
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            client.note_activity(1, Instant::now());
            request.extensions_mut().insert(client.clone());
            let is_write = request.method() == Method::PUT;
            let is_probe =
                client.requests() == 1 && [HEALTH, READINESS].contains(&request.uri().path());
            let (reply, turns) = (router.call(request), turns.clone());
            async move {
                // A write would age in the queue, and a late probe gets the gateway restarted.
                let _turn = if is_write || is_probe { None } else { Some(turns.take().await) };
                reply.await.map(|reply| if is_write { closing(reply) } else { reply })
            }
        });
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service)
            .map(drop)
    }
}

/// Requests are taken one at a time, so a write that was pipelined behind another would have aged
/// unseen. Nor can a client pass the queue again and again.
fn closing(mut reply: Response) -> Response {
    reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    reply
}

/// An error in the shape of a write's result.
struct Refusal {
    status: StatusCode,
    error: &'static str,
    message: String,
}

impl Refusal {
    fn new(status: StatusCode, error: &'static str, message: impl Into<String>) -> Self {
        Self { status, error, message: message.into() }
    }

    fn not_found(message: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = serde_json::json!({ "ok": false, "error": self.error, "message": self.message });
        (self.status, Json(body)).into_response()
    }
}
