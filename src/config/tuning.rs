//! The settings that commands read. They reach all shards under one ticket.

#[derive(Clone, Copy)]
pub struct Tuning {
    pub packing: Packing,
    pub eviction: Eviction,
    pub events: Events,
    /// `None` is `auto`.
    pub rdb_version: Option<RdbVersion>,
    pub timing: Timing,
    /// Zero means never.
    pub busy_after_millis: u64,
    /// Zero means no limit.
    pub tracked_keys_max: usize,
    pub acllog_max_len: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        let small = |entries| PackingLimit { entries, value_bytes: 64 };
        Self {
            packing: Packing {
                hash: small(512),
                set: small(128),
                sorted_set: small(128),
                integer_set_entries: 512,
                list_size: -2,
                stream_block_entries: 100,
                stream_block_bytes: 4096,
                sparse_sketch_bytes: 3000,
            },
            eviction: Eviction {
                bytes_max: 0,
                candidates: Candidates::None,
                ranking: Ranking::Recency,
                samples: 5,
                lfu_log_factor: 10,
                lfu_decay_minutes: 1,
            },
            events: Events::empty(),
            rdb_version: None,
            timing: Timing { slow_micros: 10_000, slow_log_len: 128, spike_millis: 0, keeps_histograms: true },
            busy_after_millis: 5000,
            tracked_keys_max: 1_000_000,
            acllog_max_len: 128,
        }
    }
}

/// What is kept of the time that commands take.
#[derive(Clone, Copy)]
pub struct Timing {
    /// Negative turns the slow log off.
    pub slow_micros: i64,
    pub slow_log_len: usize,
    /// Zero turns the latency monitor off.
    pub spike_millis: u64,
    pub keeps_histograms: bool,
}

/// How far a value keeps its compact form.
#[derive(Clone, Copy)]
pub struct Packing {
    pub hash: PackingLimit,
    pub set: PackingLimit,
    pub sorted_set: PackingLimit,
    pub integer_set_entries: usize,
    /// A count of elements, or from -1 to -5 for 4 to 64 KiB.
    pub list_size: i32,
    pub stream_block_entries: usize,
    pub stream_block_bytes: usize,
    pub sparse_sketch_bytes: usize,
}

#[derive(Clone, Copy)]
pub struct PackingLimit {
    pub entries: usize,
    pub value_bytes: usize,
}

impl PackingLimit {
    #[inline]
    pub fn admits(self, entries: usize, value_bytes: usize) -> bool {
        entries <= self.entries && value_bytes <= self.value_bytes
    }
}

#[derive(Clone, Copy)]
pub struct Eviction {
    /// Zero means no limit.
    pub bytes_max: usize,
    pub candidates: Candidates,
    pub ranking: Ranking,
    pub samples: usize,
    pub lfu_log_factor: u32,
    pub lfu_decay_minutes: u32,
}

/// The keys that may be evicted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Candidates {
    None,
    Volatile,
    All,
}

/// Which of the candidates goes first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ranking {
    Recency,
    /// Recency, where reading a key does not count.
    Modification,
    Frequency,
    Deadline,
    Random,
}

/// A version of the RDB format. Valkey's sorts last, but holds less than 13.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RdbVersion {
    V9 = 9,
    V10 = 10,
    V11 = 11,
    V12 = 12,
    V13 = 13,
    Valkey80 = 80,
}

bitflags::bitflags! {
    /// Which keyspace notifications are sent, and on which of the two kinds of channel.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Events: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const NEW_KEY = 1 << 10;
        const BY_KEY = 1 << 11;
        const BY_EVENT = 1 << 12;
        const MISS = 1 << 13;
    }
}

impl Events {
    /// One for each flag, from the lowest.
    const LETTERS: &[u8] = b"g$lshzxetdnKEm";
    /// What `A` stands for.
    const USUAL: Self = Self::from_bits_retain(Self::NEW_KEY.bits() - 1);

    pub fn parse(letters: &[u8]) -> Option<Self> {
        let flag = |letter: &u8| match letter {
            b'A' => Some(Self::USUAL),
            _ => Some(Self::from_bits_retain(1 << Self::LETTERS.iter().position(|known| known == letter)?)),
        };
        letters.iter().map(flag).collect()
    }

    pub fn letters(self) -> Vec<u8> {
        let (start, rest) = if self.contains(Self::USUAL) { (Some(b'A'), self - Self::USUAL) } else { (None, self) };
        start.into_iter().chain(rest.iter().map(|flag| Self::LETTERS[flag.bits().ilog2() as usize])).collect()
    }
}
