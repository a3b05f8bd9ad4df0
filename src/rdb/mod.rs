//! The RDB snapshot format, and DUMP's payloads, without I/O.

mod checksum;
mod dump;
mod lzf;
mod read;
mod trailer;
mod version;
mod write;

pub use dump::{PayloadError, dump, dump_libraries, restore, restore_libraries};
pub use read::{Framer, Item, RdbError, Record, StoredValue};
pub use trailer::Trailers;
pub use version::{Contents, Plan};
pub use write::{Chunk, ChunkWriter, Envelope, LargeRecord, LargeWriter, Style};

/// The auxiliary field that holds a cached script.
pub const SCRIPT_FIELD: &str = "lua";

/// The byte that opens each item, unless that is a key, which opens with its value's type.
mod opcode {
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRERELEASE: u8 = 246;
    pub const MODULE_DATA: u8 = 247;
    pub const IDLE_TIME: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUXILIARY: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The types of value, each named after what it holds and how.
mod code {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_PRERELEASE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_WITH_COUNTERS: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_WITH_ACTIVITY: u8 = 21;
    /// In Redis's files. In Valkey's, the number is `VALKEY_TIMED_HASH`.
    pub const TIMED_HASH_PRERELEASE: u8 = 22;
    pub const VALKEY_TIMED_HASH: u8 = 22;
    pub const TIMED_HASH_LISTPACK_PRERELEASE: u8 = 23;
    pub const TIMED_HASH: u8 = 24;
    pub const TIMED_HASH_LISTPACK: u8 = 25;
    pub const STREAM_WITH_PRODUCERS: u8 = 26;
}

/// The first byte of a length or a string. Below `LENGTH_14` it is the length itself.
mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const COMPRESSED: u8 = 0xc3;
}

/// The flags of an entry in a stream's listpack.
mod stream_flag {
    pub const DELETED: i64 = 1;
    pub const COMMON_NAMES: i64 = 2;
}

#[cfg(test)]
mod tests;
