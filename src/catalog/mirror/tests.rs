use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::cipher::PageCipher;
use super::tree::{Node, Pointer, TreeKind};
use super::{Draft, Mirror, PageWriter, Root};
use crate::backend::simulated::Machine;
use crate::backend::{BLOCK_BYTES, Limits};
use crate::catalog::{Catalog, read_log};
use crate::code::{Code, Raid5Layout, Shape};
use crate::crypto::{Keyring, NewSlot};
use crate::pool::{Pool, Settings};

#[test]
fn a_page_that_is_written_while_others_are_being_placed_is_kept() {
    let machine = Machine::new(1);
    let disks = [machine.add_disk(), machine.add_disk()];
    let limits = Limits { catalog_dirty_pages: 1, ..Limits::default() };
    let host = machine.host_with(limits, Some(Duration::from_millis(1)));
    let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).unwrap();
    let pool =
        Pool::create(host, &disks, &[], Settings { shape, element_bytes: None }, read_log).unwrap();
    Catalog::open(Arc::clone(&pool)).unwrap();
    let draft = Draft::of_committed(&Arc::new(Mirror::new(Arc::clone(&pool), Root::default())));
    let (links, page) = (pool.present(), |index: u64| [index as u8 | 1; BLOCK_BYTES]);

    thread::scope(|scope| {
        let evicting_reader = scope.spawn(|| {
            for index in 0..500 {
                draft.set_page(index, page(index)).unwrap();
                thread::sleep(Duration::from_micros(50));
            }
        });
        while !evicting_reader.is_finished() {
            draft.spill_dirty_pages(&mut PageWriter::new(&links)).unwrap();
        }
    });
    for index in 0..500 {
        assert!(*draft.page(index).unwrap() == page(index), "page {index} is lost");
    }
}

#[test]
fn a_changed_page_is_a_bad_copy_even_if_its_checksum_matches() {
    let host = Machine::new(1).host();
    let (_, key) = Keyring::create(1, &[NewSlot::for_recovery(&*host).0], &*host).unwrap();
    let cipher = PageCipher::new(Some(key));
    for level in [0, 1] {
        let node = Node { kind: TreeKind::Encrypted, level, index: 3 };
        let batch = cipher.begin_batch(node.kind, &*host);
        let (pointer, stored) = batch.protect(node, Pointer::default(), Arc::new([1; BLOCK_BYTES]));
        assert!(cipher.accepts(node, pointer, &stored));
        assert!(!cipher.accepts(Node { index: 4, ..node }, pointer, &stored));
        let mut forged = *stored;
        forged[100] ^= 1;
        let matching = Pointer::default().succeeded_by(&forged, 0, pointer.seal);
        assert!(matching.matches(&forged) && !cipher.accepts(node, matching, &forged));
    }
}
