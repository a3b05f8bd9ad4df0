//! Changes an AOF's files so that, at every moment, the manifest names a whole set of them.

use super::manifest::{Layout, Manifest, Part};
use crate::runtime::files::{self, Draft, Journal};
use std::io;

#[derive(Default)]
pub struct Folder {
    layout: Layout,
    manifest: Manifest,
    /// Once a rewrite has begun: the increment that follows its base, if the AOF is on.
    rewrite: Option<Option<Part>>,
}

impl Folder {
    /// Goes on with an AOF that has been loaded. Also returns the file to append to.
    pub fn resume(layout: Layout, manifest: Manifest) -> io::Result<(Self, Journal)> {
        let mut folder = Self { layout, manifest, rewrite: None };
        let journal = match folder.manifest.increments.last() {
            Some(last) => Journal::open(&folder.layout.path(last))?,
            None => folder.add_increment()?,
        };
        Ok((folder, journal))
    }

    /// For an AOF that is up to date. Returns the file for what follows the rewrite's snapshot.
    pub fn begin_rewrite(&mut self) -> io::Result<Journal> {
        self.rewrite = None;
        let journal = self.add_increment()?;
        self.rewrite = Some(self.manifest.increments.last().cloned());
        Ok(journal)
    }

    /// Whatever AOF is there stays as it is until the rewrite ends.
    pub fn begin_afresh(&mut self, layout: Layout, needs_increment: bool) -> io::Result<Option<Journal>> {
        self.abandon_rewrite();
        files::create_dir_all(&layout.folder)?;
        *self = Self { manifest: Manifest::read(&layout).ok().flatten().unwrap_or_default(), layout, rewrite: None };
        let part = needs_increment.then(|| self.next_increment());
        let journal = part.as_ref().map(|part| Journal::create(&self.layout.path(part))).transpose()?;
        self.rewrite = Some(part);
        Ok(journal)
    }

    pub fn finish_rewrite(&mut self, draft: Draft) -> io::Result<()> {
        let increment = self.rewrite.clone().ok_or_else(|| io::Error::other("no new file could be begun"))?;
        let base = self.layout.next_part(self.manifest.base.as_ref(), "base.rdb");
        draft.publish(&self.layout.path(&base))?;
        let manifest = Manifest { base: Some(base), increments: Vec::from_iter(increment), history: Vec::new() };
        manifest.write(&self.layout)?;
        let old = std::mem::replace(&mut self.manifest, manifest);
        self.rewrite = None;
        // A file that stays behind does no harm.
        for part in old.parts().chain(&old.history).filter(|part| !self.manifest.parts().any(|kept| kept == *part)) {
            let _ = files::remove_file(self.layout.path(part));
        }
        let _ = files::remove_file(&self.layout.single_file);
        Ok(())
    }

    pub fn abandon_rewrite(&mut self) {
        // After a failure, the manifest on disk may be the new one all the same.
        let on_disk = Manifest::read(&self.layout).map(Option::unwrap_or_default);
        let is_unlisted = |part: &Part| on_disk.is_ok_and(|manifest| !manifest.increments.contains(part));
        if let Some(part) = self.rewrite.take().flatten().filter(is_unlisted) {
            let _ = files::remove_file(self.layout.path(&part));
        }
    }

    fn next_increment(&self) -> Part {
        self.layout.next_part(self.manifest.increments.last(), "incr.aof")
    }

    fn add_increment(&mut self) -> io::Result<Journal> {
        let (part, mut manifest) = (self.next_increment(), self.manifest.clone());
        let journal = Journal::create(&self.layout.path(&part))?;
        manifest.increments.push(part);
        manifest.write(&self.layout)?;
        self.manifest = manifest;
        Ok(journal)
    }
}
