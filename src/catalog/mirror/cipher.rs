//! Encrypting and authenticating the pages of an encrypted tree.
//!
//! A leaf is encrypted. An inner node holds nothing secret, and is only authenticated. Each tag is in
//! the page's parent, and the top node's is in the label, so no page can be replaced by an older one.

use std::sync::Arc;

use parking_lot::RwLock;

use super::tree::{Node, Page, Pointer, Seal, TreeKind, ZEROS};
use crate::backend::Host;
use crate::crypto::{Encryptor, Key, Purpose};
use crate::pool::Fault;

/// The master key, as all users of a mirror share it. While a pool is being encrypted, the mirror has the
/// key before the pool does.
#[derive(Clone)]
pub(super) struct PageCipher(Arc<RwLock<Option<Key>>>);

impl PageCipher {
    pub(super) fn new(key: Option<Key>) -> Self {
        Self(Arc::new(RwLock::new(key)))
    }

    pub(super) fn set_key(&self, key: Key) {
        *self.0.write() = Some(key);
    }

    pub(super) fn begin_batch(&self, kind: TreeKind, host: &dyn Host) -> Batch {
        let encryptor = (kind == TreeKind::Encrypted).then(|| {
            let key = self.0.read().clone().expect("a mirror with an encrypted tree has a key");
            key.encryptor(Purpose::Pages, host)
        });
        Batch { birth: host.random(), encryptor }
    }

    /// Whether `stored` is a valid copy of the page that `pointer` points to.
    pub(super) fn accepts(&self, node: Node, pointer: Pointer, stored: &Page) -> bool {
        pointer.matches(stored)
            && (node.kind == TreeKind::Plain || self.open(node, pointer, stored, &mut { ZEROS }))
    }

    /// The contents of a leaf.
    pub(super) fn decrypt(
        &self,
        leaf: Node,
        pointer: Pointer,
        stored: Arc<Page>,
    ) -> Result<Arc<Page>, Fault> {
        if leaf.kind == TreeKind::Plain || pointer.is_null() {
            return Ok(stored);
        }
        let mut plaintext = ZEROS;
        let is_authentic = self.open(leaf, pointer, &stored, &mut plaintext);
        is_authentic
            .then(|| Arc::new(plaintext))
            .ok_or_else(|| Fault::damaged("a page of the catalog"))
    }

    /// Says whether `stored` is authentic. If it is a leaf, it is decrypted into `plaintext`.
    fn open(&self, node: Node, pointer: Pointer, stored: &Page, plaintext: &mut Page) -> bool {
        let Some(key) = self.0.read().clone() else { return false };
        let (Seal { salt, tag }, nonce) = (pointer.seal, node.preorder());
        let decryptor = key.decryptor(Purpose::Pages, salt);
        match node.level {
            0 => decryptor.decrypt(nonce, &[], (stored, &tag), plaintext),
            _ => decryptor.decrypt(nonce, stored, (&[], &tag), &mut []),
        }
    }
}

/// Prepares one batch of pages for storing. A batch has at most one version of each node.
pub(super) struct Batch {
    birth: u64,
    encryptor: Option<Encryptor>,
}

impl Batch {
    /// The pointer that follows `committed`, and the bytes to store, for a new version of `node`.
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
