use super::*;
use crate::config::RdbVersion;
use crate::keyspace::{DbIndex, Entry, Recorder, UnixMillis};
use proptest::collection::vec;
use proptest::prelude::*;

type Row = (DbIndex, Vec<u8>, Vec<u8>, Option<UnixMillis>);

fn encode(rows: &[Row], chunk_bytes: usize, should_compress: bool) -> Vec<u8> {
    let (mut envelope, opening) = Envelope::open(RdbVersion::V9, &[("name", "value".into())], &Contents::default());
    let (mut rdb, mut writer) =
        (opening.to_vec(), ChunkWriter::new(Style { should_compress, ..Style::plain(RdbVersion::V9, chunk_bytes) }));
    for (index, (db, key, value, deadline)) in rows.iter().enumerate() {
        writer.record(*db, &Entry::new(key, value[..].into(), *deadline));
        if writer.is_full() || index + 1 == rows.len() {
            let chunk = writer.take_chunk();
            envelope.include(&chunk);
            rdb.extend(chunk.pieces.concat());
        }
    }
    [rdb, envelope.close().to_vec()].concat()
}

/// `Ok(None)` if the bytes end early.
fn decode(rdb: &[u8], step: usize) -> Result<Option<Vec<Row>>, RdbError> {
    let (mut framer, mut held, mut rows) = (Framer::new(100), Vec::new(), Vec::new());
    for piece in rdb.chunks(step) {
        held.extend_from_slice(piece);
        let consumed = framer.frame(&held, |item| {
            if let Item::Record(Record { db, deadline, key: Some(key), value: StoredValue::String(value), .. }) = item {
                rows.push((db, key.decode(&held)?.into(), value.decode(&held)?.into(), deadline));
            }
            Ok(())
        })?;
        held.drain(..consumed);
    }
    Ok(framer.is_finished().then_some(rows))
}

fn value() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        4 => vec(any::<u8>(), 0..100),
        4 => vec(0u8..3, 0..700),
        1 => (vec(any::<u8>(), 1..9000), 1usize..5).prop_map(|(pattern, times)| pattern.repeat(times)),
        1 => (any::<u8>(), 16_380usize..16_390).prop_map(|(byte, len)| vec![byte; len]),
    ]
}

fn rows() -> impl Strategy<Value = Vec<Row>> {
    vec((0..100u16, vec(any::<u8>(), 0..80), value(), any::<Option<i64>>()), 0..12)
}

proptest! {
    #[test]
    fn rows_survive_any_chunking_and_any_split(
        rows in rows(), chunk_bytes in 1usize..2000, should_compress: bool, step in 1usize..3000,
    ) {
        prop_assert_eq!(decode(&encode(&rows, chunk_bytes, should_compress), step), Ok(Some(rows)));
    }

    #[test]
    fn a_cut_rdb_never_finishes(rows in rows(), cut: prop::sample::Index) {
        let rdb = encode(&rows, 500, true);
        prop_assert_eq!(decode(&rdb[..cut.index(rdb.len())], 97), Ok(None));
    }

    #[test]
    fn a_flipped_bit_never_yields_other_data(rows in rows(), at: prop::sample::Index, bit in 0..8u8) {
        let mut rdb = encode(&rows, 500, true);
        *at.get_mut(&mut rdb) ^= 1u8 << bit;
        if let Ok(Some(read)) = decode(&rdb, 97) {
            // Damage that forges an end with a zero checksum is caught by the transfer's length.
            prop_assert!(rows.starts_with(&read) || rows.starts_with(&read[..read.len() - 1]));
        }
    }

    #[test]
    fn arbitrary_bytes_expand_to_their_length_or_not_at_all(input in vec(any::<u8>(), 0..40), len in 0usize..300) {
        prop_assert!(lzf::decompress(&input, len).is_none_or(|output| output.len() == len));
    }

    #[test]
    fn joined_checksums_equal_the_checksum_of_the_whole(first in value(), second in value()) {
        let joined = checksum::join(checksum::extend(0, &first), checksum::extend(0, &second), second.len());
        prop_assert_eq!(joined, crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &[first, second].concat()));
    }
}

#[test]
fn what_cannot_be_held_is_named() {
    let error = |rdb: &[u8]| decode(rdb, 1).unwrap_err().to_string();
    let module = error(b"REDIS0011\x07\x03doc\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03");
    assert!(module.starts_with("key \"doc\" holds a value of module type ReJSON-RL"), "{module}");
    assert!(error(b"REDIS0010\xf6").contains("release candidate"));
    assert!(error(b"VALKEY080\x18").contains("unknown type"));
    assert!(error(b"REDIS0009\x02\x03set\x01\x82").ends_with("(in key \"set\")"));
    assert!(error(b"REDIS0014").contains("REDIS0014"));
    assert!(error(b"VALKEY081").contains("VALKEY081"));
    assert!(error(b"REDIS0009\xfe\x40\x64").contains("database 100"));
    assert!(error(b"REDIS0009\x00\x01k\x81\xff\xff\xff\xff\xff\xff\xff\xff").contains("longer than"));
}
