//! Which members hold the catalog, as the labels have it. The catalog decides which should.

use crate::pool::{Link, Member, MemberId, MemberList, Pool};

/// Who takes part in a commit or a checkpoint.
#[derive(Clone)]
pub(crate) struct Participants {
    pub(crate) member_list: MemberList,
    /// All who are given the label.
    pub(crate) links: Vec<Link>,
    /// Those who are given the log and the pages too.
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

impl Pool {
    /// The members that the newest label counts as having the whole catalog and log.
    pub(crate) fn replicas(&self) -> Vec<MemberId> {
        self.labels.lock().latest.replicas().collect()
    }

    pub(crate) fn has_replica(&self, member: &Member) -> bool {
        self.labels.lock().latest.has_replica(member.id())
    }

    /// Whether every holder can be asked for the catalog.
    pub(crate) fn has_all_replicas(&self) -> bool {
        self.members().iter().all(|member| member.is_readable() || !self.has_replica(member))
    }

    /// Links to the members that have a catalog to read, even an old one.
    pub(crate) fn catalog_sources(&self) -> Vec<Link> {
        let mut links = self.readable();
        links.retain(|link| self.has_replica(link.member()) || link.member().anchor().is_some());
        links
    }
}
