//! The members that take part in a commit or a checkpoint.

use crate::pool::label::MemberList;
use crate::pool::{Link, MemberId};

#[derive(Clone)]
pub(crate) struct Participants {
    pub(crate) member_list: MemberList,
    /// All members that are given the label.
    pub(crate) links: Vec<Link>,
    /// The members that are given the log and the pages too.
    pub(crate) replicas: Vec<MemberId>,
}

impl Participants {
    pub(crate) fn has_replica(&self, link: &Link) -> bool {
        self.replicas.contains(&link.member().id())
    }

    pub(crate) fn replica_links(&self) -> Vec<Link> {
        self.links.iter().filter(|link| self.has_replica(link)).cloned().collect()
    }
}
