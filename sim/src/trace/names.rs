//! The names of the formats.

use strum::{Display, EnumString, VariantArray, VariantNames};

/// The layout of a trace's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Format {
    /// MSR Cambridge CSV.
    Msr,
    /// Storage Performance Council, as in the UMass repository.
    Spc,
    /// The `.lis` files of the ARC paper.
    Arc,
    /// CloudPhysics CSV.
    CloudPhysics,
    /// Alibaba CSV.
    Alibaba,
    /// A fio iolog, version 2 or 3.
    Fio,
    /// The default output of blkparse.
    Blkparse,
}

/// Every format that is read: those of [`Format`], which is a closed list, and the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
#[non_exhaustive]
pub enum AnyFormat {
    /// [`Format::Msr`].
    Msr,
    /// [`Format::Spc`].
    Spc,
    /// [`Format::Arc`].
    Arc,
    /// [`Format::CloudPhysics`].
    CloudPhysics,
    /// [`Format::Alibaba`].
    Alibaba,
    /// [`Format::Fio`].
    Fio,
    /// [`Format::Blkparse`].
    Blkparse,
    /// DiskSim's five columns of ASCII.
    DiskSim,
    /// The text of Florida International University's traces.
    Fiu,
    /// The binary records that blktrace writes.
    Blktrace,
    /// libCacheSim's binary records of objects.
    OracleGeneral,
}

impl From<Format> for AnyFormat {
    fn from(format: Format) -> Self {
        match format {
            Format::Msr => Self::Msr,
            Format::Spc => Self::Spc,
            Format::Arc => Self::Arc,
            Format::CloudPhysics => Self::CloudPhysics,
            Format::Alibaba => Self::Alibaba,
            Format::Fio => Self::Fio,
            Format::Blkparse => Self::Blkparse,
        }
    }
}
