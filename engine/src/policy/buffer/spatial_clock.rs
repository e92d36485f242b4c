//! Spatial Clock: a clock in address order, whose victims go out one by one.

pub(super) type SpatialClock = super::clock::Clock<1>;
