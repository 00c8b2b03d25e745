//! The requests of the API that get one reply.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::Path;
use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde_json::Value;

use super::guard::Credential;
use super::json::{self, Snapshot};
use super::{Refusal, Shared, State};
use crate::outlet::payload::{self, Set};
use crate::status::Client;
use crate::tag::{Device, Failure};

const MAX_BODY: usize = 4096;
const BODY_TIMEOUT: Duration = Duration::from_secs(2);

type Reply = Result<Json<Value>, Refusal>;

fn find(shared: &Shared, name: &str) -> Result<Arc<Device>, Refusal> {
    let found = shared.services.table.roster().named(name).cloned();
    found.ok_or_else(|| Refusal::not_found("no such device"))
}

pub async fn devices(shared: State) -> impl IntoResponse {
    let list = json::devices(&shared.services.table.roster(), |_| ()).await;
    ([(CONTENT_TYPE, "application/json")], list)
}

pub async fn device(shared: State, Path(name): Path<String>) -> Reply {
    let device = find(&shared, &name)?;
    let mut body = Snapshot::of(&device).to_json();
    body["registers"] = json::registers(&device, shared.services.status.serves_modbus());
    Ok(Json(body))
}

pub async fn tag(shared: State, Path((device, tag)): Path<(String, String)>) -> Reply {
    let device = find(&shared, &device)?;
    let found = device.spec.tags.named(&tag);
    let found = found.and_then(|tag| Some((tag, device.view().reading(tag.id)?)));
    let (tag, reading) = found.ok_or_else(|| Refusal::not_found("no such tag can be read"))?;
    Ok(Json(payload::reading(&tag.def, &reading)))
}

pub async fn write(
    shared: State,
    Extension(client): Extension<Arc<Client>>,
    Path((device, tag)): Path<(String, String)>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let (gate, who) = (&shared.services.gate, format!("http {}", client.address));
    let body = tokio::time::timeout(BODY_TIMEOUT, to_bytes(body, MAX_BODY)).await;
    if let Some((status, message)) = denial(shared.guard.credential(&headers)) {
        let error = Failure::Forbidden.because(message);
        gate.refuse(&who, Err(&device), &tag, &error);
        let result = Json(payload::result(&Err(error), None));
        return (status, [(WWW_AUTHENTICATE, "Bearer")], result).into_response();
    }
    client.set_may_write(true);
    client.set_awaits_write(true);
    let kind = find(&shared, &device).ok().and_then(|d| Some(d.spec.tags.named(&tag)?.def.kind));
    let (set, status) = match body {
        Ok(Ok(bytes)) => (Set::parse(&bytes, kind), None),
        Ok(Err(_)) => {
            let message = format!("the body is cut off, or longer than {MAX_BODY} bytes");
            (Set::refused(message), Some(StatusCode::PAYLOAD_TOO_LARGE))
        }
        Err(_) => (Set::refused("the body came too slowly"), Some(StatusCode::REQUEST_TIMEOUT)),
    };
    let outcome = gate.write_named(&who, &device, &tag, set.value).await;
    let status = status.or(outcome.as_ref().err().map(|error| status_of(error.failure)));
    let result = Json(payload::result(&outcome, set.id.as_ref()));
    (status.unwrap_or(StatusCode::OK), result).into_response()
}

fn denial(credential: Credential) -> Option<(StatusCode, &'static str)> {
    Some(match credential {
        Credential::Accepted => return None,
        Credential::Disabled => (StatusCode::FORBIDDEN, "writes need a `token` in [http]"),
        Credential::Missing => (StatusCode::UNAUTHORIZED, "writes need the bearer token"),
        Credential::Wrong => (StatusCode::UNAUTHORIZED, "the token is wrong"),
    })
}

fn status_of(failure: Failure) -> StatusCode {
    match failure {
        Failure::UnknownTag => StatusCode::NOT_FOUND,
        Failure::NotWritable | Failure::Forbidden => StatusCode::FORBIDDEN,
        Failure::BadValue | Failure::OutOfRange => StatusCode::BAD_REQUEST,
        Failure::Rejected | Failure::Superseded => StatusCode::CONFLICT,
        Failure::Offline | Failure::Expired | Failure::Busy => StatusCode::SERVICE_UNAVAILABLE,
        Failure::Unconfirmed => StatusCode::GATEWAY_TIMEOUT,
    }
}

pub async fn status(shared: State, headers: HeaderMap) -> Json<Value> {
    let mut body = json::status(&shared.services);
    body["token"] = Value::from(match shared.guard.credential(&headers) {
        Credential::Disabled => "disabled",
        Credential::Missing => "missing",
        Credential::Wrong => "wrong",
        Credential::Accepted => "accepted",
    });
    Json(body)
}

pub async fn frames(shared: State, Path(name): Path<String>) -> Reply {
    let buses = shared.services.status.buses.load();
    let bus = buses.iter().find(|bus| bus.name == name);
    Ok(Json(json::frames(bus.ok_or_else(|| Refusal::not_found("no such bus"))?)))
}

pub async fn health(shared: State) -> impl IntoResponse {
    verdict(shared.services.status.is_healthy(), "a line hangs\n")
}

pub async fn readiness(shared: State) -> impl IntoResponse {
    verdict(shared.services.status.is_ready(), "a port is not open\n")
}

fn verdict(is_well: bool, otherwise: &'static str) -> (StatusCode, &'static str) {
    if is_well { (StatusCode::OK, "ok\n") } else { (StatusCode::SERVICE_UNAVAILABLE, otherwise) }
}
