//! Encrypting and authenticating the pages of an encrypted tree.
//!
//! A leaf is encrypted. An inner node holds nothing secret, and is only authenticated. Each tag is in
//! the page's parent, and the top node's is in the label, so no page can be replaced by an older one.

use std::sync::Arc;

use super::tree::{Node, Page, Pointer, Seal, TreeKind, ZEROS};
use crate::crypto::{Encryptor, Purpose};
use crate::pool::{Fault, Pool};

/// Prepares one batch of pages for storing. A batch has at most one version of each node.
pub(super) struct Batch {
    birth: u64,
    encryptor: Option<Encryptor>,
}

impl Batch {
    pub(super) fn new(pool: &Pool, kind: TreeKind) -> Result<Self, Fault> {
        let encryptor = match kind {
            TreeKind::Plain => None,
            TreeKind::Encrypted => {
                Some(pool.key().ok_or_else(forged)?.encryptor(Purpose::Pages, &**pool.host()))
            }
        };
        Ok(Self { birth: pool.host().random(), encryptor })
    }

    /// The bytes to store for a new version of `node`, and the pointer that follows `committed`.
    pub(super) fn protect(
        &self,
        node: Node,
        committed: Pointer,
        mut page: Arc<Page>,
    ) -> (Pointer, Arc<Page>) {
        let mut seal = Seal::default();
        if let Some(encryptor) = &self.encryptor {
            seal.salt = encryptor.salt();
            if node.level == 0 {
                let mut ciphertext = ZEROS;
                seal.tag = encryptor.encrypt(node.preorder(), &[], &*page, &mut ciphertext);
                page = Arc::new(ciphertext);
            } else {
                seal.tag = encryptor.encrypt(node.preorder(), &*page, &[], &mut []);
            }
        }
        (committed.succeeded_by(&page, self.birth, seal), page)
    }
}

/// The contents of the page that is `stored` for `node`, if they are authentic.
pub(super) fn open(
    pool: &Pool,
    node: Node,
    pointer: Pointer,
    stored: Arc<Page>,
) -> Result<Arc<Page>, Fault> {
    if node.kind == TreeKind::Plain || pointer.is_null() {
        return Ok(stored);
    }
    let (Seal { salt, tag }, nonce) = (pointer.seal, node.preorder());
    let decryptor = pool.key().ok_or_else(forged)?.decryptor(Purpose::Pages, salt);
    let mut plaintext = ZEROS;
    match node.level {
        0 if decryptor.decrypt(nonce, &[], (&*stored, &tag), &mut plaintext) => {
            Ok(Arc::new(plaintext))
        }
        1.. if decryptor.decrypt(nonce, &*stored, (&[], &tag), &mut []) => Ok(stored),
        _ => Err(forged()),
    }
}

fn forged() -> Fault {
    Fault::damaged("an authentic page of the catalog")
}
