//! Finding and mending the copies of the catalog that are lost or wrong.

use std::sync::Arc;

use super::Catalog;
use super::anchor::files;
use super::mirror::BadCopies;
use crate::pool::{Fault, Link, MemberId, Request};

impl Catalog {
    /// The holders that are present and have lost a file of the catalog.
    pub(crate) fn members_lacking_files(&self) -> Vec<MemberId> {
        let has_replica =
            |link: &Link| link.member().is_online() && self.pool.has_replica(link.member());
        let online = self.pool.present().into_iter().filter(has_replica);
        let ask = |link: Link| {
            let are_there =
                link.read(|backend| files().iter().map(|it| backend.exists(it.as_str())).collect());
            (link, are_there)
        };
        let requests: Vec<(Link, Request<Vec<bool>>)> = online.map(ask).collect();
        let lacking = requests.into_iter().filter_map(|(link, are_there)| {
            let is_whole = are_there.wait().is_ok_and(|are_there| !are_there.contains(&false));
            (!is_whole && link.is_healthy() && has_replica(&link)).then(|| link.member().id())
        });
        lacking.collect()
    }

    /// Makes up for a log or label that another program may have put back to an earlier state.
    pub(crate) fn renew_logs_and_labels(self: &Arc<Self>) -> Result<(), Fault> {
        let mut commit = self.start_commit();
        commit.wait_for_checkpoint();
        if commit.has_logged() || self.pool.verify_labels(false)? > 0 {
            commit.checkpoint()?;
        }
        Ok(())
    }

    /// Reads every copy of every page and label back. With `repair`, those that are wrong are
    /// rewritten and the log is emptied.
    pub(crate) fn verify(self: &Arc<Self>, repair: bool) -> Result<BadCopies, Fault> {
        let bad_pages = self.mirror.verify(repair)?;
        let mut commit = self.start_commit();
        commit.wait_for_checkpoint();
        let bad_labels = self.pool.verify_labels(repair)?;
        if repair {
            commit.checkpoint()?;
        }
        Ok(BadCopies { found: bad_pages.found + bad_labels, ..bad_pages })
    }
}
