//! Removes the files that no segment names, once after the pool opens or a backend returns.

use std::collections::BTreeSet;

use crate::jobs::membership::is_complete;
use crate::pool::{Fault, MemberId, Pool};
use crate::store::Store;

pub(crate) struct Sweeper {
    unswept: BTreeSet<MemberId>,
}

impl Sweeper {
    pub fn new(pool: &Pool) -> Self {
        Self { unswept: pool.members().iter().map(|member| member.id()).collect() }
    }

    pub fn note_returned(&mut self, members: &BTreeSet<MemberId>) {
        self.unswept.extend(members);
    }

    /// Removes the leaked files of one member, and says whether there was one to look at.
    pub fn sweep(&mut self, store: &Store) -> Result<bool, Fault> {
        let pool = store.pool();
        let is_online = |&&member: &&MemberId| pool.member(member).is_some_and(|it| it.is_online());
        let Some(&member) = self.unswept.iter().find(is_online).filter(|_| is_complete(pool))
        else {
            return Ok(false);
        };
        self.unswept.remove(&member);
        store.sweep(member, true)?;
        Ok(true)
    }
}
