//! Starts an outlet, and keeps it in step with its section of the config.

use async_trait::async_trait;
use tokio::sync::watch;

use super::OUTLETS_GRACE;
use crate::config::Config;
use crate::outlet::{Outlet, Services};

/// `None` if the outlet could not start, and the daemon can do without it.
pub type Started = anyhow::Result<Option<Outlet>>;

/// A section of the config that an outlet runs by.
#[async_trait]
pub trait Section: Clone + PartialEq + Send + Sync + 'static {
    /// In the config.
    const NAME: &str;
    /// In a sentence.
    const TITLE: &str;

    fn of(config: &Config) -> Option<&Self>;

    async fn start(&self, changes: watch::Receiver<Self>, services: &Services) -> Started;

    /// Whether the running outlet can take on `wanted` without a restart.
    fn can_become(&self, _wanted: &Self) -> bool {
        false
    }
}

/// The place of one kind of outlet; empty while its section is absent.
#[async_trait]
pub trait Slot: Send + Sync {
    /// Applies a changed section, by a restart if need be. If the outlet cannot start that way, such
    /// as on an address that is taken, it goes back to the old section, and the result is false.
    async fn follow(&mut self, config: &Config, services: &Services) -> bool;

    /// The outlet's title, if it has ended unasked.
    fn dead(&self) -> Option<&'static str>;

    fn take(&mut self) -> Option<Outlet>;
}

pub async fn start<S: Section>(
    config: &Config,
    services: &Services,
) -> anyhow::Result<Box<dyn Slot>> {
    Ok(Box::new(Running::start(S::of(config), services).await?))
}

struct Running<S> {
    section: Option<watch::Sender<S>>,
    outlet: Option<Outlet>,
}

impl<S: Section> Running<S> {
    async fn start(section: Option<&S>, services: &Services) -> anyhow::Result<Self> {
        let Some(section) = section else { return Ok(Self { section: None, outlet: None }) };
        let (running, changes) = watch::channel(section.clone());
        Ok(Self { section: Some(running), outlet: section.start(changes, services).await? })
    }
}

#[async_trait]
impl<S: Section> Slot for Running<S> {
    async fn follow(&mut self, config: &Config, services: &Services) -> bool {
        let wanted = S::of(config);
        let old = self.section.as_ref().map(|running| running.borrow().clone());
        if old.as_ref() == wanted {
            return true;
        }
        tracing::info!("[{}] has changed", S::NAME);
        if let (Some(running), Some(wanted)) = (&self.section, wanted)
            && old.as_ref().is_some_and(|old| old.can_become(wanted))
        {
            running.send_replace(wanted.clone());
            return true;
        }
        if let Some(outlet) = self.take() {
            let _ = tokio::time::timeout(OUTLETS_GRACE, outlet.stop()).await;
        }
        for section in [wanted, old.as_ref()] {
            match Self::start(section, services).await {
                Ok(running) => {
                    *self = running;
                    return section == wanted;
                }
                Err(error) => tracing::error!("[{}] is not applied: {error:#}", S::NAME),
            }
        }
        false
    }

    fn dead(&self) -> Option<&'static str> {
        self.outlet.as_ref().is_some_and(Outlet::has_ended).then_some(S::TITLE)
    }

    fn take(&mut self) -> Option<Outlet> {
        self.section = None;
        self.outlet.take()
    }
}
