//! The real engine on simulated drives. Every test is seeded and runs in virtual time.

mod cleaner;
mod crashes;
mod damage;
mod data_path;
mod direct_use;
mod field_failures;
mod flash_changes;
mod miss_cost;
mod modes;
mod prefetch;
mod repeated_appends;
mod restart;
mod support;
mod threads;
mod write_buffer;
