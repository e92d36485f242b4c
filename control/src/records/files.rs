//! The JSON files of the state folder, and whether it takes writes.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use crate::refusal::{Refusal, RefusalKind};

const PROBE: &str = "probe";

/// The state folder. Several targets may share one. Every call may block.
pub trait Folder: Send {
    /// How messages name it.
    fn path(&self) -> String;
    /// The name of each file that `is_meant`, with a number that changes with its content. A folder that is not there
    /// has none.
    fn list(&self, is_meant: fn(&str) -> bool) -> io::Result<Vec<(String, u64)>>;
    /// The text of a file, if it is there.
    fn read(&self, file: &str) -> io::Result<Option<String>>;
    /// Durably replaces a file. A crash leaves either its old content or the new.
    fn replace(&mut self, file: &str, text: &str) -> io::Result<()>;
    /// Durably removes a file, if it is there.
    fn remove(&mut self, file: &str) -> io::Result<()>;
}

pub struct Files {
    pub(super) folder: Box<dyn Folder>,
    /// Why the latest write failed, unless one has succeeded since.
    trouble: Option<String>,
}

impl Files {
    pub(super) fn new(folder: Box<dyn Folder>) -> Self {
        Self { folder, trouble: None }
    }

    pub fn path(&self) -> String {
        self.folder.path()
    }

    /// The file of this kind for `key`.
    pub fn name(key: &str, extension: &str) -> String {
        format!("{}.{extension}", Uuid::new_v5(&Uuid::NAMESPACE_URL, key.as_bytes()))
    }

    pub fn load<T: DeserializeOwned>(&self, file: &str) -> Result<Option<T>, Refusal> {
        let parse = |text: String| serde_json::from_str(&text).map_err(io::Error::from);
        self.folder.read(file).and_then(|text| text.map(parse).transpose()).map_err(|cause| {
            let folder = self.folder.path();
            RefusalKind::StateFolder
                .because(format_args!("cannot read {folder}/{file}: {cause}; mend or delete it"))
        })
    }

    /// Writes the file, unless it says so already.
    pub fn store(&mut self, file: &str, value: &impl Serialize) -> Result<(), Refusal> {
        let text = serde_json::to_string_pretty(value).unwrap_or_default() + "\n";
        // A write that failed may have replaced the file without making that durable.
        if self.trouble.is_none() && self.folder.read(file).is_ok_and(|old| old.as_ref() == Some(&text)) {
            return Ok(());
        }
        let written = self.folder.replace(file, &text);
        self.note(file, written).inspect(|()| self.trouble = None)
    }

    pub fn remove(&mut self, file: &str) -> Result<(), Refusal> {
        if matches!(self.folder.read(file), Ok(None)) {
            return Ok(());
        }
        let removed = self.folder.remove(file);
        self.note(file, removed)
    }

    /// Fails unless the folder takes a write now.
    pub fn probe(&mut self) -> Result<(), Refusal> {
        self.store(PROBE, &()).and_then(|()| self.remove(PROBE))
    }

    /// Why the folder takes no writes, if it still takes none.
    pub fn trouble(&mut self) -> Option<String> {
        let trouble = self.trouble.clone()?;
        self.probe().err().map(|_| self.trouble.insert(trouble).clone())
    }

    fn note(&mut self, file: &str, result: io::Result<()>) -> Result<(), Refusal> {
        result.map_err(|cause| {
            let message = format!("cannot write {}/{file}: {cause}", self.folder.path());
            RefusalKind::StateFolder.because(self.trouble.insert(message))
        })
    }
}
