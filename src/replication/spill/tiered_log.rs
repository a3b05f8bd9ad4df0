//! A stretch of a byte stream: its oldest part in files, and the rest in memory.

use super::Disk;
use super::extent::{EXTENT_BYTES, Extent, Fetch, File};
use crate::config::Config;
use crate::replication::{BlockLog, Offset};
use crate::runtime::files::path_of;
use bytes::Bytes;
use std::collections::VecDeque;
use std::sync::Arc;

const EXTENTS_READ_AHEAD: usize = 4;
/// Newer extents stay in the page cache. Older ones would crowd it, and make each write find fresh pages.
/// It takes two tries, as the first only starts the write-back.
const UNCACHE_AGES: [usize; 2] = [64, 96];

/// The extents that one reader will need next.
#[derive(Default)]
pub struct ReadAhead(VecDeque<Arc<Fetch>>);

/// A reader cannot go on, nor can any other that is before `end`.
pub struct Unreadable {
    pub end: Offset,
    pub cause: String,
}

#[derive(Default)]
pub struct TieredLog {
    /// Bytes are added here, and leave once their extent is written.
    pub memory: BlockLog,
    /// End to end. The first `written_count` reach up to the start of `memory`, and the others go on from there.
    extents: VecDeque<Arc<Extent>>,
    written_count: usize,
    start: Offset,
}

impl TieredLog {
    pub fn starting_at(offset: Offset) -> Self {
        Self { memory: BlockLog::starting_at(offset), start: offset, ..Self::default() }
    }

    pub fn start(&self) -> Offset {
        self.start
    }

    pub fn end(&self) -> Offset {
        self.memory.end()
    }

    /// What follows this is in memory alone, and not on its way to a file.
    pub fn spilled_end(&self) -> Offset {
        self.extents.back().map_or(self.memory.start(), |last| last.end())
    }

    /// The size of its files, once what is on its way has arrived.
    pub fn disk_bytes(&self) -> u64 {
        self.extents.front().map_or(0, |first| first.position + self.spilled_end() - first.start)
    }

    pub fn unwritten_bytes(&self) -> u64 {
        self.spilled_end() - self.memory.start()
    }

    /// How much more than `share` it has in memory before `end`, and not on its way to a file. The largest
    /// block is free, or one value above the limit would force a full sync.
    pub fn excess_bytes(&self, end: Offset, share: u64) -> u64 {
        match end.saturating_sub(self.spilled_end()).saturating_sub(share) {
            0 => 0,
            excess => excess.saturating_sub(self.memory.largest_block_after(self.spilled_end())),
        }
    }

    /// Forgets the bytes before `offset`.
    pub fn trim(&mut self, offset: Offset) {
        self.start = offset.clamp(self.start, self.end());
        self.memory.trim(self.start);
        while self.extents.pop_front_if(|extent| extent.end() <= self.start).is_some() {
            self.written_count = self.written_count.saturating_sub(1);
        }
    }

    /// Sends the `EXTENT_BYTES` after `spilled_end` on their way.
    pub fn spill(&mut self, disk: &Disk, config: &Config) {
        let start = self.spilled_end();
        let (mut cursor, mut pieces) = (start, Vec::new());
        self.memory.read(&mut cursor, EXTENT_BYTES, &mut pieces);
        assert_eq!(cursor - start, EXTENT_BYTES, "the caller saw that much in memory");
        let place = (self.extents.back())
            .map(|last| (Arc::clone(&last.file), last.position + EXTENT_BYTES))
            .filter(|(_, position)| *position < disk.file_bytes(config))
            .unwrap_or_else(|| (File::in_folder(path_of(&config.dir).into()), 0));
        self.extents.push_back(Extent::write(start, pieces, place, disk));
    }

    /// Frees the memory of what has been written. After an error, all that was on its way is unspilled again.
    pub fn settle(&mut self, disk: &Disk) -> Result<(), String> {
        while let Some((end, outcome)) =
            self.extents.get(self.written_count).and_then(|extent| Some((extent.end(), extent.outcome()?)))
        {
            if let Err(cause) = outcome.map_err(ToString::to_string) {
                self.extents.truncate(self.written_count);
                return Err(cause);
            }
            self.memory.trim(end);
            self.written_count += 1;
            for age in UNCACHE_AGES {
                self.written_count.checked_sub(age).inspect(|index| self.extents[*index].uncache(disk));
            }
        }
        Ok(())
    }

    /// Appends about `bytes_max` from `cursor` on to `pieces`, and advances `cursor`. It stops short at an
    /// extent that is not back in memory yet; a nudge follows when it is.
    pub fn read(
        &mut self,
        (cursor, ahead): (&mut Offset, &mut ReadAhead),
        bytes_max: u64,
        pieces: &mut Vec<Bytes>,
        disk: &Disk,
    ) -> Result<(), Unreadable> {
        assert!(*cursor >= self.start, "the log was trimmed past a reader");
        let stop = cursor.saturating_add(bytes_max);
        while *cursor < stop.min(self.memory.start()) {
            let Fetch { extent, bytes } = &**self.fetch_from(*cursor, ahead, disk);
            match bytes.get() {
                None => return Ok(()),
                Some(Err(error)) => return Err(Unreadable { end: extent.end(), cause: error.to_string() }),
                Some(Ok(bytes)) => pieces.push(bytes.slice((*cursor - extent.start) as usize..)),
            }
            *cursor = extent.end();
        }
        if *cursor >= self.memory.start() {
            ahead.0.clear();
            self.memory.read(cursor, stop.saturating_sub(*cursor), pieces);
        }
        Ok(())
    }

    fn fetch_from<'a>(&self, offset: Offset, ReadAhead(fetches): &'a mut ReadAhead, disk: &Disk) -> &'a Arc<Fetch> {
        let first = self.extents.partition_point(|extent| extent.end() <= offset);
        while fetches.pop_front_if(|fetch| !Arc::ptr_eq(&fetch.extent, &self.extents[first])).is_some() {}
        let missing = self.extents.range(first..self.written_count).take(EXTENTS_READ_AHEAD).skip(fetches.len());
        fetches.extend(missing.map(|extent| extent.fetch(disk)));
        &fetches[0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Sink;

    #[test]
    fn readers_get_every_byte_once_wherever_it_is_and_the_files_go_with_the_last() {
        let config = Config { repl_backlog_disk_size: Some(200 << 20), ..Config::default() };
        let (disk, mut random) = (Disk::start(&config, Arc::new(|| ())).unwrap(), fastrand::Rng::with_seed(1));
        let mut source = vec![0; 60 << 20];
        random.fill(&mut source);
        let (mut log, end, mut disk_peak) = (TieredLog::starting_at(7), 7 + source.len() as u64, 0);
        let mut readers = [(); 2].map(|()| (7, ReadAhead::default(), Vec::new()));
        while log.start() < end {
            let rest = &source[log.end() as usize - 7..];
            log.memory.put(&rest[..random.usize(..900_000).min(rest.len())]);
            while log.end() - log.spilled_end() >= 2 * EXTENT_BYTES && random.bool() {
                log.spill(&disk, &config);
            }
            crate::runtime::clock::sleep(std::time::Duration::from_micros(random.u64(..2000)));
            log.settle(&disk).unwrap();
            for ((cursor, ahead, pieces), room) in readers.iter_mut().zip([200_000, 800_000]) {
                assert!(log.read((cursor, ahead), random.u64(..room), pieces, &disk).is_ok());
            }
            log.trim(readers[0].0.min(readers[1].0));
            disk_peak = log.disk_bytes().max(disk_peak);
        }
        assert!(readers.iter().all(|(.., pieces)| pieces.concat() == source));
        assert!(disk_peak > 0 && log.disk_bytes() < 4 * EXTENT_BYTES);
    }
}
