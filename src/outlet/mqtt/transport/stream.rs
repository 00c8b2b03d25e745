//! The byte stream to a broker: TCP, with or without TLS.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rumqttc::tokio_rustls::TlsConnector;
use rumqttc::tokio_rustls::client::TlsStream;
use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::OnceCell;
use tokio::time::timeout;

use crate::config::{BrokerUrl, TlsConfig};

/// For each of: the name's look-up, one address, and the TLS handshake.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {
    /// The socket, if its bytes are MQTT's own.
    fn plain(&self) -> Option<&TcpStream> {
        None
    }
}

impl Stream for TcpStream {
    fn plain(&self) -> Option<&TcpStream> {
        Some(self)
    }
}

impl Stream for TlsStream<TcpStream> {}

pub struct Dialer {
    tls: TlsConfig,
    client: OnceCell<Arc<ClientConfig>>,
}

impl Dialer {
    pub fn new(tls: TlsConfig) -> Self {
        Self { tls, client: OnceCell::new() }
    }

    pub async fn open(&self, broker: &BrokerUrl) -> anyhow::Result<Box<dyn Stream>> {
        let tcp = connect(broker).await?;
        tcp.set_nodelay(true)?;
        if !broker.tls {
            return Ok(Box::new(tcp));
        }
        let client = self.client.get_or_try_init(|| async {
            let tls = self.tls.clone();
            tokio::task::spawn_blocking(move || tls.client_config().map(Arc::new)).await?
        });
        let connector = TlsConnector::from(client.await?.clone());
        let name = ServerName::try_from(broker.host.clone())?;
        let handshake = timeout(STEP_TIMEOUT, connector.connect(name, tcp)).await;
        Ok(Box::new(handshake.ok().context("no answer to the TLS handshake")?.map_err(explain)?))
    }
}

/// An address that swallows packets must not hide the name's other addresses.
async fn connect(broker: &BrokerUrl) -> anyhow::Result<TcpStream> {
    let addresses = timeout(STEP_TIMEOUT, lookup_host((broker.host.as_str(), broker.port))).await;
    let mut failure = anyhow::anyhow!("the name has no address");
    for address in addresses.ok().context("the name server does not answer")?? {
        failure = match timeout(STEP_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => error.into(),
            Err(_) => anyhow::anyhow!("no answer"),
        };
    }
    Err(failure)
}

/// Adds the likely remedy to an error of TLS.
pub fn explain(error: io::Error) -> anyhow::Error {
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    let remedy = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        )) => "the broker's certificate is from an authority that is not trusted; check `ca_file`",
        Some(InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        )) => "the broker's certificate is for another name than the one in `url`",
        Some(InvalidCertificate(_)) => "the broker's certificate is not valid",
        Some(AlertReceived(_)) => "the broker refused the handshake; check `cert_file`",
        Some(InvalidMessage(_)) => "this port does not seem to speak TLS",
        _ => return error.into(),
    };
    anyhow::Error::new(error).context(remedy)
}
