//! What a drive is asked to do.

/// What a drive is asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Read a range.
    Read,
    /// Write a range.
    Write,
    /// Write at a zone's write pointer.
    Append,
    /// Make completed operations durable.
    Flush,
    /// Deallocate a range.
    Unmap,
    /// Zero a range.
    WriteZeroes,
    /// Empty a zone.
    Reset,
    /// Make a zone full.
    Finish,
}

/// An operation and its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What to do.
    pub operation: Operation,
    /// Where, in bytes.
    pub offset: u64,
    /// How much; 0 for a flush or a zone command.
    pub bytes: u64,
}
