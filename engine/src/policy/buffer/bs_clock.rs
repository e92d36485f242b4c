//! BS-CLOCK (Lee, Lee and Park, 2016): a spatial clock that writes a victim's neighbours with it.

/// The paper settles on 64 KiB for one write.
pub(super) type BsClock = super::clock::Clock<16>;
