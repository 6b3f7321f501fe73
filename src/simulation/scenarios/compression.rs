//! What compressed data costs to read, and how its space is counted.

use fastrand::Rng;

use crate::backend::BLOCK_BYTES;
use crate::engine::Engine;
use crate::fs::{Creator, InodeId, Node};
use crate::pool::Access;
use crate::simulation::rig::Rig;
use crate::simulation::secrets::planted_noise;

const MIB: usize = 1 << 20;

fn add_file(engine: &Engine, name: &str, bytes: &[u8]) -> InodeId {
    let fs = engine.filesystem();
    let file = fs.create(InodeId::ROOT, name.as_ref(), Node::File, 0o600, Creator::default());
    let file = file.unwrap().inode;
    fs.write(file, 0, bytes).unwrap();
    file
}

fn column_bytes_read(engine: &Engine) -> u64 {
    engine.status().backends.iter().map(|backend| backend.read_bytes).sum()
}

#[test]
fn a_block_that_did_not_compress_is_read_alone_even_between_compressed_frames() {
    let (rig, engine) = Rig::new(1);
    let mut rng = Rng::with_seed(1);
    let parts = [4, 8, 4].map(|bits| planted_noise(200 << 10, bits, &mut rng));
    let file = add_file(&engine, "mixed", &parts.concat());
    engine.close().unwrap();

    let engine = rig.open(Access::default());
    let mut block = [0; BLOCK_BYTES];
    engine.filesystem().read(file, 300 << 10, &mut block).unwrap();
    assert_eq!(block, parts[1][100 << 10..][..BLOCK_BYTES]);
    assert_eq!(column_bytes_read(&engine), BLOCK_BYTES as u64);
}

#[test]
fn deleting_a_file_frees_what_that_file_took_and_not_the_average_of_its_segment() {
    let mut rng = Rng::with_seed(1);
    let noise = planted_noise(MIB / 8, 8, &mut rng);
    for (deleted, freed_bytes) in [("zeros", 0), ("noise", noise.len() as u64)] {
        let (_rig, engine) = Rig::new(1);
        add_file(&engine, "zeros", &vec![0; MIB]);
        add_file(&engine, "noise", &noise);
        engine.store().commit().unwrap();
        let before = engine.status().stored_bytes;
        engine.filesystem().unlink(InodeId::ROOT, deleted.as_ref()).unwrap();
        while engine.filesystem().reclaim_backlog() {}
        engine.store().commit().unwrap();
        let freed = before - engine.status().stored_bytes;
        assert!(freed > 0 && freed.abs_diff(freed_bytes) < 48 << 10, "{deleted} freed {freed}");
        assert_eq!(engine.filesystem().audit().unwrap(), [""; 0]);
    }
}
