//! The real engine on simulated drives. Every test is seeded and runs in virtual time.

mod cleaner;
mod compaction;
mod crashes;
mod damage;
mod data_path;
mod direct_use;
mod disk_queue;
mod field_failures;
mod flash_changes;
mod flash_flushes;
mod large_drives;
mod long_commands;
mod miss_cost;
mod modes;
mod mutated_loads;
mod mutation;
mod partial_blocks;
mod prefetch;
mod repeated_appends;
mod restart;
mod slow_resets;
mod streams;
mod support;
mod threads;
mod verify;
mod write_buffer;
